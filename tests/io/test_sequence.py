import pytest

from jaxlidar import InputError, read_sequence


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
