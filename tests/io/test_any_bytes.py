"""Any bytes give a cloud or an InputError of one line, with no warning, soon and in little memory.

Set JAXLIDAR_FUZZ_SECONDS to go on for that long with each format.
"""

import itertools
import os
import random
import re
import struct
import time
import tracemalloc
import warnings

import lzf
import numpy as np
import pytest

import jaxlidar
from jaxlidar import InputError
from jaxlidar.workflows.examination import examine, stations_of

PCD = b"# units ft ft m\nFIELDS x y z _ rgb\nSIZE 4 4 4 1 4\nTYPE F F F U F\nCOUNT 1 1 1 2 1\n"
PCD += b"WIDTH 2\nHEIGHT 2\nVIEWPOINT 1 2 3 0.6 0 0 0.8\nPOINTS 4\nDATA "
PLY = b"ply\nformat %s 1.0\ncomment units mm mm mm\nelement face 1\nproperty list uchar int v\n"
PLY += b"element vertex 2\nproperty float x\nproperty float y\nproperty double z\nend_header\n"
PTX = b"1\n2\n1 2 3\n0 1 0\n-1 0 0\n0 0 1\n0 1 0 0\n-1 0 0 0\n0 0 1 0\n1 2 3 1\n"
PACKED = lzf.compress(np.ones(16, "<f4").tobytes())
SEEDS = {
    "pcd": [
        PCD + b"ascii\n" + b"1.5 2 3 0 0 4210800\n" * 4,
        PCD + b"binary\n" + struct.pack("<3f2xf", 1, 2, 3, 4) * 4,
        PCD + b"binary_compressed\n" + struct.pack("<II", len(PACKED), 64) + PACKED,
    ],
    "ply": [
        PLY % b"ascii" + b"3 0 1 1\n1 2 3\n4.5 5 6\n",
        PLY % b"binary_big_endian" + struct.pack(">B3iffdffd", 3, 0, 1, 1, 1, 2, 3, 4, 5, 6),
    ],
    "ptx": [(PTX + b"1 2 3 0.5 9 8 7\n0 0 0 0.5\n") * 2, PTX + b"1 2 3 0.5 1 0 0 0 0 1\n" * 2],
    "csv": [
        b'Title\nid,X (ft),y,z,code,note\n1,1.5,2,3,0x40,"a, b"\n2,4.5,5,6,0x00,c\n',
        b"//X;Y;Z;\n2\n1.234,5;2,5;3;\n4,5;5,5;6;\n",
        b"1.5 2.5 3.5 7 # one\n4.5 5.5 6.5 8\n" * 2,
    ],
}
WORDS = [b"0", b"-1", b"4000000000", b"9" * 30, b"1e308", b"1e-320", b"nan", b"-inf", b"0x", b""]
WORDS += [b"x", b"rgb", b"nx", b"\n", b"\r", b'"', b",", b";", b"\t", b"#", b"\0", b"\x1a", b"\x1c"]
WORDS += [b"\xff\xfe", b"\xa0", b"\x85", "\u00b2".encode(), "\u0663".encode(), "\u2028".encode()]


def mutated(seed, chance):
    parts = re.split(rb"([\s,;])", seed)
    for _ in range(chance.choice((1, 1, 2, 3, 8))):
        at = chance.randrange(len(parts) + 1)
        some = parts[chance.randrange(len(parts) + 1) :][: chance.randrange(12)]
        word, noise = chance.choice(WORDS), chance.randbytes(chance.randrange(9))
        new, replaced = chance.choice(
            [([word], 1), ([word], 1), ([word], 0), ([noise], 1), (some, 0), (some, 1), ([], 9)]
        )
        parts[at : at + replaced] = new * chance.choice((1,) * 15 + (300,))
    whole = b"".join(parts)
    return whole[: chance.randrange(len(whole) + 1)] if chance.random() < 0.1 else whole


def opens(path):
    start = time.process_time()
    try:
        with warnings.catch_warnings(action="error"):
            for scan in stations_of(jaxlidar.read(path)):
                examine(scan)
        return True
    except InputError as error:
        assert path.name in error.subject and error.cause.isprintable()
        assert len(error.cause) < 500
        return False
    finally:
        assert time.process_time() - start < 3


@pytest.mark.parametrize("ending", SEEDS)
def test_mutated_files(tmp_path, ending):
    path, chance = tmp_path / f"a.{ending}", random.Random(0)
    for seed in SEEDS[ending]:
        path.write_bytes(seed)
        assert opens(path)
    end = time.monotonic() + float(os.environ.get("JAXLIDAR_FUZZ_SECONDS", 0))
    for _ in itertools.takewhile(lambda k: k < 200 or time.monotonic() < end, itertools.count()):
        path.write_bytes(mutated(chance.choice(SEEDS[ending]), chance))
        opens(path)


@pytest.mark.parametrize(
    "name, start, piece, count, cause",
    [
        ("a.csv", b"", b"1.5," * 120_000 + b"\n", 3, "transpose"),
        ("a.xyz", b"", b"1 " * 9000 + b"\n", 3, "transpose"),
        ("a.pcd", PCD + b"ascii\n", b"1 2 3 " * 1000, 5000, "a line of over"),
        ("a.ptx", PTX, b"1 2 3 " * 1000, 5000, "a line of over"),
        (
            "a.ply",
            b"ply\nformat ascii 1.0\nelement vertex 1\n",
            b"property int x\n",
            10**5,
            "columns",
        ),
        ("a.pcd", b"", b"\n", 10**6, "does not end"),
    ],
    ids=range(6),
)
def test_outsized_files_are_refused_quickly(tmp_path, name, start, piece, count, cause):
    (tmp_path / name).write_bytes(start + piece * count)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            jaxlidar.read(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 25e6
    finally:
        tracemalloc.stop()
