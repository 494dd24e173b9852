"""The engines draw the numbers that ns-3's own generator gives."""

import subprocess

from harness.engines.compiler import compile_program
from harness.engines.ns3 import find_ns3
from tests.helpers import ROOT


def test_each_stream_of_each_run_has_the_numbers_of_ns3s_to_the_last_bit():
    source = ROOT / "ns3-scripts/test/random-numbers.cc"
    program = compile_program(source.name, [source], find_ns3())
    drawn = []
    for run in (0, 1, 2, 1_000_003, 2**32 + 5, 2**51 - 1):
        words = subprocess.check_output([program.executable, str(run)], env=program.environment)
        ours, theirs = words.split()[::2], words.split()[1::2]
        assert ours == theirs
        drawn += ours
    assert len(set(drawn)) > 59_990
