from collections import Counter
from pathlib import Path


def test_no_folder_of_the_package_has_over_15_source_files():
    files = (Path(__file__).parents[1] / "jaxlidar").rglob("*.py")
    counts = Counter(file.parent for file in files)
    assert not [folder for folder, count in counts.items() if count > 15]
