"""The lorawan engine's own conversions of long double give what the runtime's give."""

import subprocess

from harness.engines.compiler import compile_program
from harness.engines.ns3 import find_ns3
from tests.helpers import ROOT


def printed_by(*files):
    sources = [ROOT / "ns3-scripts" / each for each in files]
    program = compile_program("long-double", sources, find_ns3(), headers=[])
    return subprocess.check_output([program.executable], env=program.environment).splitlines()


def test_every_size_of_number_is_converted_as_the_runtime_converts_it():
    theirs = printed_by("test/long-double.cc")
    assert printed_by("lorawan/long-double.h", "test/long-double.cc") == theirs
    assert len(set(theirs)) > 1500
