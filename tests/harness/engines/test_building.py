"""Finding ns-3 and compiling against it."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import harness
from harness.engines import compiler, ns3, wheel
from tests.helpers import SMALL_TOML, same_numbers, small_campaign

SYSTEM = ns3.system_ns3()


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("LORAWAN_HARNESS_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("NS3_DIR", raising=False)


@pytest.fixture
def source(tmp_path):
    folder = tmp_path / "my prögram, v2"
    folder.mkdir()
    (folder / "answer.h").write_text("constexpr int ANSWER = 0;\n")
    (folder / "main.cc").write_text('#include "answer.h"\nint main() { return ANSWER; }\n')
    return folder / "main.cc"


def test_two_first_runs_at_once_compile_once_and_an_edited_header_again(source, request, capsys):
    found = ns3.find_ns3()
    request.getfixturevalue("empty_cache")
    with ThreadPoolExecutor() as pool:
        first, second = pool.map(lambda _: compiler.compile_program("p", [source], found), range(2))
    assert first == second
    assert capsys.readouterr().err.count("Compiling") == 1
    source.with_name("answer.h").write_text("constexpr int ANSWER = 1;\n")
    assert compiler.compile_program("p", [source], found).fingerprint != first.fingerprint


def test_a_compile_error_is_shown(source):
    source.write_text("int main() { return oops; }\n")
    with pytest.raises(harness.SimulationError, match=r"(?s)did not compile.*oops"):
        compiler.compile_program("p", [source], ns3.find_ns3())


@pytest.mark.skipif(SYSTEM is None, reason="no system ns-3 is installed")
def test_a_system_ns3_gives_the_same_numbers():
    usual = harness.run(small_campaign(), "usual", report=False)
    system = harness.run(small_campaign(), "system", ns3=SYSTEM.root, report=False)
    assert system.attrs["ns3_version"] == SYSTEM.version != "3.?"
    assert same_numbers(usual, system)


@pytest.mark.usefixtures("empty_cache")
def test_without_the_wheel_the_system_ns3_is_used_or_the_way_to_install_it_is_given(monkeypatch):
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(Path.cwd()))
    if SYSTEM is not None:
        assert ns3.find_ns3() == SYSTEM
    monkeypatch.setattr(ns3, "SYSTEM_PREFIXES", ())
    with pytest.raises(harness.SimulationError, match="apt-get install libns3-dev"):
        ns3.find_ns3()


def test_a_wheel_with_the_wrong_hash_is_not_unpacked(tmp_path):
    archive = Path(shutil.make_archive("ns3", "zip", tmp_path))
    with pytest.raises(harness.SimulationError, match="wrong SHA-256"):
        wheel.unpack(archive, tmp_path)


@pytest.mark.parametrize(
    ("library", "version", "profile"),
    [
        ("build/lib/libns3.43-core-optimized.so", "3.43", "optimized"),
        ("build/optimized/lib/libns3-dev-core-debug.so", "3-dev", "debug"),
        ("lib64/libns3.46.1-core.so", "3.46.1", ""),
    ],
)
def test_build_layouts_are_recognised(library, version, profile):
    path = Path("tree", library)
    for file in (path, path.parent.parent / "include/ns3/simulator.h"):
        file.parent.mkdir(parents=True)
        file.touch()
    found = ns3.require_ns3(Path("tree"))
    assert (found.version, found.profile, list(found.libraries)) == (version, profile, ["core"])


def test_a_missing_compiler_gets_the_command_that_installs_it(cli, monkeypatch):
    Path("c.toml").write_text(SMALL_TOML)
    assert cli("doctor").status == 0
    monkeypatch.setenv("CXX", "no-such-compiler")
    for command in (["doctor"], ["run", "c.toml"]):
        status, out, err = cli(*command)
        assert status == 3
        assert "apt-get install g++" in out + err
    assert cli("predict", "c.toml", "--no-report").status == 0


def test_a_folder_that_is_no_ns3_is_bad_input(cli):
    status, _, err = cli("run", "quickstart", "--ns3", ".")
    assert status == 2
    assert "holds no built ns-3" in err
