"""Reading the cost of a loop from XLA's optimised HLO and from the CUDA assembler."""

import math
import re
import subprocess
from pathlib import Path
from typing import NamedTuple

import nvidia.cuda_nvcc

_INSTRUCTION = re.compile(r"\s+(ROOT )?%(\S+) = (.*?) ([a-z-]+)\((.*?)\)(, .*)?$")
_FREE = ("parameter", "get-tuple-element", "tuple", "bitcast", "constant")
_PARTIAL_READS = ("slice", "dynamic-slice", "gather")


class Instruction(NamedTuple):
    size: int  # of its result, in bytes
    kind: str
    operands: list[str]
    rest: str


def _bytes(shape):
    arrays = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, filter(None, dims.split(","))))
        for bits, dims in arrays
    )


class Module:
    def __init__(self, text):
        self._computations = {}
        for name, body in re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S):
            found = filter(None, map(_INSTRUCTION.match, body.splitlines()))
            self._computations[name] = {
                m[2]: Instruction(_bytes(m[3]), m[4], re.findall(r"%([^\s,]+)", m[5]), m[6] or "")
                for m in found
            }

    def loops(self, *turns):
        """The bodies of the loops that are known to take one of these numbers of turns."""
        marks = [f'"known_trip_count":{{"n":"{count}"}}' for count in turns]
        return [
            self._called(each, "body")
            for computation in self._computations.values()
            for each in computation.values()
            if each.kind == "while" and any(mark in each.rest for mark in marks)
        ]

    def loops_in(self, scope):
        """The bodies of all loops within this `jax.named_scope`, each less the loops inside it."""
        bodies = [
            self._called(each, "body")
            for computation in self._computations.values()
            for each in computation.values()
            if each.kind == "while" and f"/{scope}/" in each.rest
        ]
        return [
            {
                name: each._replace(kind="tuple") if each.kind == "while" else each
                for name, each in body.items()
            }
            for body in bodies
        ]

    def launches(self, body):
        """The names of the kernels and copies in one turn."""
        assert not any(each.kind in ("while", "conditional") for each in body.values()), "it waits"
        return [name for name, each in body.items() if each.kind not in _FREE]

    def traffic(self, body):
        """The bytes that one turn reads and writes, if no kernel finds another's in the cache."""
        total = 0
        for launched in map(body.get, self.launches(body)):
            if launched.kind == "fusion":
                total += _fused_traffic(self._called(launched, "calls"))
            else:
                total += launched.size + sum(body[name].size for name in launched.operands)
        return total

    def _called(self, instruction, role):
        return self._computations[re.search(rf"{role}=%([^\s,]+)", instruction.rest)[1]]


def _fused_traffic(fusion):
    def users(name):
        for own, each in fusion.items():
            if name in each.operands:
                yield from (
                    users(own) if each.kind == "bitcast" else [(each, each.operands[0] == name)]
                )

    def read(name):
        whole, parts = fusion[name].size, 0
        for each, first in users(name):
            if not (first and each.kind == "dynamic-update-slice"):
                parts += each.size if first and each.kind in _PARTIAL_READS else whole
        return min(whole, parts)

    def written(each):
        if each.kind in ("tuple", "bitcast"):
            return sum(written(fusion[name]) for name in each.operands)
        return fusion[each.operands[1]].size if each.kind == "dynamic-update-slice" else each.size

    inputs = sum(read(name) for name, each in fusion.items() if each.kind == "parameter")
    return inputs + written(list(fusion.values())[-1])


def spilled_bytes(dump, card):
    """Of all the kernels whose PTX is in this folder."""
    assembler = Path(next(iter(nvidia.cuda_nvcc.__path__)), "bin/ptxas")
    total, files = 0, list(dump.glob("*measured*.ptx"))
    assert files, "XLA wrote no PTX"
    for path in files:
        command = [
            assembler,
            "-v",
            "-arch=sm_{}{}".format(*card.capability),
            path,
            "-o",
            dump / "cubin",
        ]
        log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
        total += sum(map(int, re.findall(r"(\d+) bytes spill stores", log)))
    return total
