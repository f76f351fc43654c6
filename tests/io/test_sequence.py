import numpy as np
import pytest

from jaxlidar import InputError, read_sequence, write


def touch(folder, *names):
    for name in names:
        (folder / name).touch()


def test_natural_order_and_strays(tmp_path):
    touch(tmp_path, "10.bin", "2.bin", "1.bin", "notes.txt", "map.ply", "._1.bin", "times.bin")
    scans = read_sequence(tmp_path)
    assert [path.name for path in scans.paths] == ["1.bin", "2.bin", "10.bin"]
    assert [len(scan) for scan in scans] == [0, 0, 0] and scans.times is None
    assert [path.name for path in read_sequence(f"{tmp_path}/1*").paths] == ["1.bin", "10.bin"]


@pytest.mark.parametrize(
    "stems",
    [
        ("1700000000_50000000", "1700000000_500000000"),
        ("1700000000.05", "1700000000.5"),
        ("1700000000050000000", "1700000000500000000"),
    ],
)
def test_names_that_are_time_stamps(tmp_path, stems):
    touch(tmp_path, *(f"{stem}.pcd" for stem in stems))
    assert (read_sequence(tmp_path).times - 1.7e9).tolist() == pytest.approx([0.05, 0.5], abs=1e-6)


def test_unclear_folders_get_advice(tmp_path):
    (tmp_path / "velodyne").mkdir()
    touch(tmp_path / "velodyne", "0.bin", "0.pcd")
    with pytest.raises(InputError, match=r"did you mean .*velodyne"):
        read_sequence(tmp_path)
    with pytest.raises(InputError, match=r"as many \.bin as \.pcd"):
        read_sequence(tmp_path / "velodyne")


def test_poses_and_labels_among_scans_are_no_scans(tmp_path):
    (tmp_path / "scans").mkdir()
    touch(tmp_path, "poses_cam0.txt", "calib.txt")
    touch(tmp_path / "scans", "0.bin", "0.txt", "1.bin", "1.txt", "poses.csv")
    for name in (tmp_path / "scans", f"{tmp_path}/scans/*"):
        scans = read_sequence(name)
        assert [path.name for path in scans.paths] == ["0.bin", "1.bin"] and not scans.ignored
    with pytest.raises(InputError, match=r"did you mean .*scans"):
        read_sequence(tmp_path)


@pytest.fixture
def scans(tmp_path):
    (tmp_path / "data").mkdir()
    touch(tmp_path / "data", "0.bin", "1.bin", "2.bin")
    return tmp_path / "data"


DATES = "".join(f"2011-09-26 13:02:{s}000000\n" for s in ("25.500", "25.625", "26.000"))


@pytest.mark.parametrize(
    ("name", "content", "first"),
    [
        ("../times.txt", "0.000000e+00\n1.250000e-01\n5.000000e-01\n", 0),
        ("times.txt", "\ufefftime [s]\r\n7,5\r\n7,625 \r\n\r\n8 # last", 7.5),
        ("../timestamps.txt", DATES, 1317042145.5),
        ("times.txt", "1700000000000000000\n1700000000125000000\n1700000000500000000", 1.7e9),
    ],
)
def test_times_in_or_beside_the_folder(scans, name, content, first):
    (scans / name).write_text(content, encoding="utf-8")
    found = read_sequence(scans)
    assert (found.times - first).tolist() == pytest.approx([0, 0.125, 0.5], abs=1e-6)
    assert not found.notices and read_sequence(found.paths[::-1]).times is None


def test_times_that_do_not_fit(scans):
    (scans / "times.txt").write_text("0\n1\n")
    found = read_sequence(scans)
    assert found.times is None and "2 times for 3 scans" in found.notices[0]
    with pytest.raises(InputError, match=r"times\.txt: has 2 times for 3 scans"):
        read_sequence(scans, times=str(scans / "times.txt"))
    (scans / "times.txt").write_text("0\n1\nnan\n")
    with pytest.raises(InputError, match="line 3 has 'nan'"):
        read_sequence(scans, times=str(scans / "times.txt"))


def test_the_flag_outranks_a_file_beside_the_scans(scans):
    (scans / "times.txt").write_text("0\n1\n2\n")
    (scans / "other.txt").write_text("5\n6\n8\n")
    assert read_sequence(scans, times=str(scans / "other.txt")).times.tolist() == [5, 6, 8]


@pytest.mark.parametrize(
    "stamps", [(5, 6, 3.5, 4.5, 5.5), (5, 6, 0, 8, 9), (5, 6, 70, 8, 9), (5, 6, 6, 8, 9)]
)
def test_times_carry_on_over_a_step_back_or_one_wrong_stamp(scans, stamps):
    touch(scans, "3.bin", "4.bin", "5.bin", "6.bin")
    (scans / "times.txt").write_text("\n".join(map(str, (3, 4, *stamps))))
    found = read_sequence(scans)
    assert found.times.tolist() == [3, 4, 5, 6, 7, 8, 9] and "steps back" in found.notices[0]


def test_a_damaged_scan_can_be_skipped_and_keeps_its_place(scans):
    for row in range(3):
        (scans / f"{row}.bin").unlink()
        write(scans / f"{row}.ply", np.full((50, 3), row + 1.0))
    (scans / "1.ply").write_bytes((scans / "1.ply").read_bytes()[:-100])
    with pytest.raises(InputError, match=r"1\.ply: is cut short.*--skip-damaged"):
        list(read_sequence(scans))
    found = read_sequence(scans, skip_damaged=True)
    assert [len(scan) for scan in found] == [50, 0, 50]
    assert found.notices[0].startswith(f"1 of 3 scans are skipped: {scans / '1.ply'} is cut short")
    with pytest.raises(InputError, match="--max-points"):  # no damage, since all scans have it
        read_sequence(scans, skip_damaged=True, max_points=10)
