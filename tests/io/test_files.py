import contextlib
import dataclasses
import errno
import struct
import tracemalloc

import laspy
import numpy as np
import pypcd4
import pytest
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxlidar
from jaxlidar import Cloud, InputError, OutputError
from jaxlidar.io.formats import ply

ENDINGS = ["ply", "pcd", "las", "laz", "npy", "npz"]
TEXT = ["csv", "xyz", "pts", "tsv"]
UTM = np.array([412345.678, 5819822.652, 31.5])


def cloud_of(rng, count=40, origin=UTM):
    fields = {
        "intensity": rng.random(count, np.float32),
        "ring": rng.integers(0, 64, count, np.uint16),
        "time": 1.7e9 + rng.random(count),
    }
    return Cloud(
        rng.normal(0, 20, (count, 3)) + origin, fields, np.eye(3)[rng.integers(0, 3, count)]
    )


@pytest.mark.parametrize("ending", ENDINGS + TEXT)
@settings(max_examples=10)
@given(count=st.integers(0, 50), far=st.booleans())
def test_round_trip(tmp_path, ending, count, far):
    cloud = cloud_of(np.random.default_rng(count), count, UTM * far)
    jaxlidar.write(tmp_path / f"a.{ending}", cloud, overwrite=True)
    back = jaxlidar.read(tmp_path / f"a.{ending}")
    np.testing.assert_allclose(back.points, cloud.points, atol=1e-4, rtol=0)
    np.testing.assert_array_equal(back.normals, cloud.normals)
    for name, values in cloud.fields.items():
        found = back.fields.get(f"{name}_raw", back.fields[name])
        np.testing.assert_array_equal(found.astype(values.dtype), values)


def test_other_libraries_read_what_we_write_with_every_attribute(tmp_path, rng):
    cloud = cloud_of(rng)
    for ending, load, normal in (
        ("ply", lambda path: trimesh.load(path).metadata["_ply_raw"]["vertex"]["data"], "nz"),
        ("pcd", lambda path: pypcd4.PointCloud.from_path(path).pc_data, "normal_z"),
        ("laz", laspy.read, "NormalZ"),
    ):
        jaxlidar.write(tmp_path / f"a.{ending}", cloud)
        found = load(tmp_path / f"a.{ending}")
        np.testing.assert_allclose([found[k] for k in "xyz"], cloud.points.T, atol=1e-4, rtol=0)
        np.testing.assert_array_equal(found[normal], cloud.normals[:, 2])
        for name, values in cloud.fields.items():
            spelled = "intensity_raw" if (ending, name) == ("laz", "intensity") else name
            np.testing.assert_array_equal(found[spelled], values)


@pytest.mark.parametrize("ending", ["ply", "pcd"])
def test_open3d_reads_what_we_write(tmp_path, rng, ending):
    open3d, cloud = pytest.importorskip("open3d", exc_type=ImportError), cloud_of(rng)
    jaxlidar.write(tmp_path / f"a.{ending}", cloud)
    usual = open3d.io.read_point_cloud(str(tmp_path / f"a.{ending}"))
    np.testing.assert_allclose(usual.points, cloud.points, atol=1e-4, rtol=0)
    found = open3d.t.io.read_point_cloud(str(tmp_path / f"a.{ending}")).point
    np.testing.assert_allclose(found.positions.numpy(), cloud.points, atol=1e-4, rtol=0)
    np.testing.assert_array_equal(found.normals.numpy(), cloud.normals)
    np.testing.assert_array_equal(found["ring"].numpy().ravel(), cloud.fields["ring"])


def test_real_files_agree_with_other_libraries(data):
    paths = [p for p in (data / "formats").glob("*/*") if p.suffix[1:] in ENDINGS]
    assert len(paths) > 25
    for path in paths:
        cloud = jaxlidar.read(path, unit="m")
        if path.suffix == ".ply":
            expected = trimesh.load(path, process=False).vertices
        elif path.suffix != ".pcd":
            expected = laspy.read(path).xyz
        elif path.name in ("bunny.pcd", "ascii_with_underscore.pcd"):
            expected = np.loadtxt(path.read_text().partition("ascii\n")[2].splitlines())[:, :3]
        else:
            expected = pypcd4.PointCloud.from_path(path).numpy(("x", "y", "z"))
        np.testing.assert_allclose(cloud.points, expected, rtol=1e-6, err_msg=str(path))


def test_las_goes_back_with_its_header_and_attributes(data, tmp_path):
    source = data / "formats/laspy/test1_4.las"
    jaxlidar.write(tmp_path / "a.laz", jaxlidar.read(source))
    before, after = laspy.read(source), laspy.read(tmp_path / "a.laz")
    np.testing.assert_array_equal(after.points.array, before.points.array)
    assert [vlr.record_id for vlr in after.vlrs] == [vlr.record_id for vlr in before.vlrs]


def test_las_1_0_can_be_written_back(data, tmp_path):
    source = data / "formats/users/version_1_0.las"
    jaxlidar.write(tmp_path / "a.las", jaxlidar.read(source))
    before, after = laspy.read(source), laspy.read(tmp_path / "a.las")
    np.testing.assert_array_equal(after.points.array, before.points.array)
    assert after.header.parse_crs().to_epsg() == 26915


@pytest.mark.parametrize(
    "fields",
    [
        {"red": np.uint8([255]), "green": np.uint8([128]), "blue": np.uint8([0])},
        {"red": [1.0], "green": [0.501], "blue": [0.0]},
        {"red": [65535], "green": [32768], "blue": [0]},
        {"rgb": np.uint32([0xFF8000]).view(np.float32)},
    ],
)
def test_a_new_las_file_follows_the_specification(tmp_path, fields):
    jaxlidar.write(tmp_path / "a.las", Cloud([UTM], fields))
    found = laspy.read(tmp_path / "a.las")
    assert found.header.global_encoding.wkt and found.header.number_of_points_by_return[0] == 1
    assert (found.return_number[0], found.number_of_returns[0]) == (1, 1)
    assert [found[key][0] >> 8 for key in ("red", "green", "blue")] == [255, 128, 0]


def test_pcd_with_padding_counts_and_crlf(tmp_path):
    header = "FIELDS x _ y z _ h\nSIZE 8 1 8 8 1 2\nTYPE F U F F U I\nCOUNT 1 3 1 1 2 2\n"
    header += "WIDTH 1\nHEIGHT 1\nDATA binary\n"
    body = struct.pack("<d3xdd2xhh", *UTM, -1, 2)
    (tmp_path / "a.pcd").write_bytes(header.replace("\n", "\r\n").encode() + body)
    cloud = jaxlidar.read(tmp_path / "a.pcd")
    assert cloud.points.tolist() == [UTM.tolist()]
    assert {name: values.tolist() for name, values in cloud.fields.items()} == {"h": [[-1, 2]]}


@pytest.mark.parametrize(
    "encoding, body",
    [
        ("ascii", b"7 1 2 3\r\n3 0 0 0\r\n"),
        ("binary_big_endian", struct.pack(">Bfff", 7, 1, 2, 3) + b"\3" + bytes(12)),
    ],
)
def test_ply_with_faces(tmp_path, encoding, body):
    lines = ["ply", f"format {encoding} 1.0", "element vertex 1", "property uchar label"]
    lines += [f"property float {axis}" for axis in "xyz"]
    lines += ["element face 1", "property list uchar int vertex_indices", "end_header", ""]
    (tmp_path / "a.ply").write_bytes("\r\n".join(lines).encode() + body)
    cloud = jaxlidar.read(tmp_path / "a.ply")
    assert cloud.points.tolist() == [[1, 2, 3]] and cloud.fields["label"].tolist() == [7]


@pytest.mark.parametrize("width", [4, 5])
def test_kitti_and_nuscenes_bins_are_told_apart(tmp_path, width, rng):
    rows = np.float32(np.column_stack([rng.normal(0, 9, (80, 4)), np.arange(80) % 32]))[:, :width]
    rows.tofile(tmp_path / "a.bin")
    np.testing.assert_array_equal(jaxlidar.read(tmp_path / "a.bin").points, rows[:, :3])


@pytest.mark.parametrize("width", [3, 5, 6])
def test_a_bin_of_another_width_names_the_flag(tmp_path, width, rng):
    rows = np.float32(rng.normal((9, 4, -1.7, 0.3, 0.05, 7), 0.5, (2400, 6)))[:, :width]
    rows.tofile(tmp_path / "a.bin")
    with pytest.raises(InputError, match=f"{width} floats.*--bin-columns"):
        jaxlidar.read(tmp_path / "a.bin")
    jaxlidar.write(tmp_path / "b.bin", jaxlidar.read(tmp_path / "a.bin", bin_columns=width))
    assert (tmp_path / "b.bin").read_bytes() == rows.tobytes()


@pytest.mark.parametrize("width", [4, 5])
@pytest.mark.parametrize("source", [np.float32, np.float64])
def test_a_bin_of_doubles(tmp_path, width, source, rng):
    rows = np.column_stack([rng.normal(0, 9, (80, 3)), rng.random(80), np.arange(80) % 32])
    rows = np.float64(source(rows[:, :width]))
    rows.tofile(tmp_path / "a.bin")
    cloud = jaxlidar.read(tmp_path / "a.bin")
    np.testing.assert_array_equal(cloud.points, rows[:, :3])
    jaxlidar.write(tmp_path / "b.bin", cloud)
    assert (tmp_path / "b.bin").read_bytes() == rows.tobytes()


@pytest.mark.parametrize("count", [1, 80, 81])
def test_nclt_bin(tmp_path, count):
    hits = (struct.pack("<HHHBB", 22000 + k, 19000, 20300, 255 - k, k % 32) for k in range(count))
    (tmp_path / "a.bin").write_bytes(b"".join(hits))
    cloud = jaxlidar.read(tmp_path / "a.bin")
    np.testing.assert_allclose(cloud.points, [(10 + k / 200, -5, 1.5) for k in range(count)])
    assert cloud.fields["ring"][-1] == (count - 1) % 32 and cloud.fields["intensity"][0] == 255
    jaxlidar.write(tmp_path / "b.bin", cloud)
    assert (tmp_path / "b.bin").read_bytes() == (tmp_path / "a.bin").read_bytes()


@pytest.mark.parametrize(
    "word, bits",
    [
        ("4.2108e+06", 0x4A8080E0),
        ("4210800", 0x404070),
        ("4294934529", 0xFFFF8001),
        ("1e-38", 0x6CE3EE),
    ],
)
def test_a_packed_colour_in_a_text_pcd(tmp_path, word, bits):
    (tmp_path / "a.pcd").write_text(f"FIELDS x y z rgb\nPOINTS 1\nDATA ascii\n1 2 3 {word}\n")
    assert jaxlidar.read(tmp_path / "a.pcd").fields["rgb"].view(np.uint32).tolist() == [bits]


def test_ply_with_its_faces_first(tmp_path):
    lines = ["ply", "format binary_little_endian 1.0", "element face 2", "property short side"]
    lines += ["property list uchar int vertex_indices", "property uchar red", "element vertex 1"]
    lines += [*(f"property float {axis}" for axis in "xyz"), "end_header", ""]
    faces = b"".join(struct.pack(f"<hB{n}iB", 1, n, *range(n), 9) for n in (3, 4))
    (tmp_path / "a.ply").write_bytes(
        "\n".join(lines).encode() + faces + struct.pack("<3f", 1, 2, 3)
    )
    assert jaxlidar.read(tmp_path / "a.ply").points.tolist() == [[1, 2, 3]]


@pytest.mark.parametrize("encoding, end", [("utf-16", "\r\n"), ("utf-8-sig", "\r")])
def test_a_text_pcd_that_an_editor_saved(tmp_path, encoding, end):
    lines = ["FIELDS x y z", "POINTS 1", "DATA ascii", "1.5 2 3", ""]
    (tmp_path / "a.pcd").write_bytes(end.join(lines).encode(encoding))
    assert jaxlidar.read(tmp_path / "a.pcd").points.tolist() == [[1.5, 2, 3]]


def test_zeros_and_nan_are_no_returns():
    assert Cloud([(0, 0, 0), (np.nan, 1, 1), (np.inf, 0, 0), (0, 0, 1)]).valid.tolist() == [
        0,
        0,
        0,
        1,
    ]


@pytest.mark.parametrize("ending", ENDINGS)
def test_every_cut_is_refused_by_name(tmp_path, ending, rng):
    path = tmp_path / f"a.{ending}"
    jaxlidar.write(path, cloud_of(rng))
    whole = path.read_bytes()
    for size in np.linspace(0, len(whole) - 30, 25).astype(int):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match=path.name):
            jaxlidar.read(path)


@pytest.mark.parametrize("ending", ["ply", "pcd", "npy", "npz", "las", "csv", "pts"])
def test_damaged_bytes_give_a_cloud_or_a_typed_error(tmp_path, ending, rng):
    path = tmp_path / f"a.{ending}"
    jaxlidar.write(path, cloud_of(rng, 5))
    whole, opened = np.fromfile(path, np.uint8), 0
    for _ in range(400):
        damaged = whole.copy()
        damaged[rng.integers(0, len(whole), 2)] = rng.choice(list(b"09 \n-x\0\xff"), 2)
        damaged.tofile(path)
        with contextlib.suppress(InputError):
            assert jaxlidar.read(path).points.shape[1] == 3
            opened += 1
    assert opened < 400


@pytest.mark.parametrize(
    "name, content, cause",
    [
        (
            "a.pcd",
            b"FIELDS x y z\nPOINTS 4000000000\nDATA binary\n1234",
            "claims 4000000000 points",
        ),
        ("a.ply", b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ("a.docx", b"hello", "unknown kind"),
        ("a.bin", b"1234567", "cut short"),
        ("a.bin", bytes(range(256)) * 4, "float32"),
        ("a.pcd", b"FIELDS u v\nPOINTS 0\nDATA ascii\n", "no numeric fields x, y and z"),
    ],
)
def test_bad_files_name_their_cause(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=cause):
        jaxlidar.read(tmp_path / name)


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{"x": 1}]))
    with pytest.raises(InputError, match="pickled"):
        jaxlidar.read(tmp_path / "a.npy")


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, rng, monkeypatch):
    def fill_the_disk(file, *_):
        file.write(b"ply")
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "a.ply"
    path.write_bytes(b"old")
    with pytest.raises(OutputError, match="exists already"):
        jaxlidar.write(path, cloud_of(rng))
    monkeypatch.setattr(ply, "write", fill_the_disk)
    for target in (path, tmp_path / "new/folder/a.ply"):
        with pytest.raises(OutputError, match=r"a\.ply: cannot be written: No space"):
            jaxlidar.write(target, cloud_of(rng), overwrite=True)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == b"old"


def test_a_field_name_cannot_break_a_header(tmp_path):
    jaxlidar.write(tmp_path / "a.ply", Cloud(np.ones((2, 3)), {"a b\nend_header": np.arange(2)}))
    assert jaxlidar.read(tmp_path / "a.ply").fields["a_b_end_header"].tolist() == [0, 1]


def test_moved_points_go_back_into_the_files_own_layout(tmp_path, rng):
    points, labels = np.float32(rng.normal(size=(4, 6, 3))), np.arange(3)
    named = np.rec.fromarrays([np.arange(5), *rng.normal(size=(3, 5))], names="id,x,y,z")
    np.savez(tmp_path / "a.npz", points=points, labels=labels)
    np.save(tmp_path / "b.npy", named)
    np.float32(rng.normal(size=(9, 4))).tofile(tmp_path / "c.bin")
    intensity = np.fromfile(tmp_path / "c.bin", "f4")[3::4]
    for path in sorted(tmp_path.iterdir()):
        cloud = jaxlidar.read(path)
        jaxlidar.write(path, dataclasses.replace(cloud, points=2 * cloud.points), overwrite=True)
    with np.load(tmp_path / "a.npz") as archive:
        np.testing.assert_array_equal(archive["points"], 2 * points, strict=True)
        np.testing.assert_array_equal(archive["labels"], labels)
    assert np.load(tmp_path / "b.npy").dtype.descr == named.dtype.descr
    np.testing.assert_array_equal(np.fromfile(tmp_path / "c.bin", "f4")[3::4], intensity)


def test_a_large_ply_is_written_in_parts(rng, tmp_path, monkeypatch):
    points = rng.normal(size=(50_001, 3))
    points[-1] = UTM  # which alone needs doubles
    monkeypatch.setattr(ply, "_WRITTEN_AT_ONCE", 1000)
    monkeypatch.setattr("jaxlidar.io.cloud._AT_ONCE", 1000)
    tracemalloc.start()
    jaxlidar.write(tmp_path / "a.ply", Cloud(points))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < points.nbytes and np.array_equal(jaxlidar.read(tmp_path / "a.ply").points, points)
