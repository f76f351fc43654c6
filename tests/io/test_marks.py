import numpy as np
import pytest

from jaxlidar import InputError
from jaxlidar.io.marks import read_marks

NONE = np.nan
TYPED = """name,easting,northing,height,time,scan,offset,check
007,500000.125,5400000.5,10.25,12.5,,1.8,
GCP 2,500010.5,5400020.25,11.5,13.5,40,,x
007,500000.125,5400000.5,10.25,2024-05-18 23:59:40.5,,1.75,no
"""
ALIGNED = """# marks of the yard
name   easting     northing    height  time                   scan  offset (m)  check
007    500000.125  5400000.5   10.25   12.5                         1.8
GCP 2  500010.5    5400020.25  11.5    13.5                   40                x

007    500000.125  5400000.5   10.25   2024-05-18 23:59:40.5        1.75        no
"""
SPACED = """Point N E Z t scan HI[cm] Role
007 5400000.5 500000.125 10.25 12.5 - 180
GCP 2 5400020.25 500010.5 11.5 - 40 0 Check
007 5400000.5 500000.125 10.25 2024-05-18 23:59:40.5 - 175 GCP  # again
"""
HEAD = "name,e,n,h"


def read(folder, content, encoding="utf-8"):
    (folder / "marks.csv").write_text(content, encoding)
    return read_marks(folder / "marks.csv")


@pytest.mark.parametrize(
    "content, encoding",
    [
        (TYPED, "utf-8-sig"),
        ("Yard;;\n" + TYPED.replace(",", ";").replace(".", ",") + ";;;\n", "cp1252"),
        (TYPED.replace(",", "\t"), "utf-16"),
        (TYPED.replace(",", " | "), "utf-8"),
        (TYPED.replace("500000.125", '"500,000.125"'), "utf-8"),
        (TYPED.replace(",", ";").replace("11.5", "11,5").replace("\n", "\n# x y in m\n"), "utf-8"),
        (ALIGNED, "utf-8"),
        (SPACED, "utf-8"),
    ],
    ids=range(8),
)
def test_a_table_however_it_is_typed(tmp_path, content, encoding):
    marks = read(tmp_path, content, encoding)
    assert marks.names == ("007", "GCP 2", "007") and not marks.notices and not marks.is_geographic
    first, second = [500000.125, 5400000.5, 10.25], [500010.5, 5400020.25, 11.5]
    np.testing.assert_array_equal(marks.places, [first, second, first])
    np.testing.assert_array_equal(marks.times, [12.5, NONE, 1716076780.5])
    np.testing.assert_array_equal(marks.scans, [NONE, 40, NONE])
    np.testing.assert_allclose(marks.above, [1.8, 0, 1.75])
    assert marks.is_check.tolist() == [False, True, False]
    assert np.isnan(marks.picked).all() and np.isnan(marks.sigmas).all() and not marks.offsets.any()


@pytest.mark.parametrize(
    "header",
    [
        "id,x,y,z,picked_x,picked_y,picked_z",
        "id,Easting,Northing,Elevation,X,Y,Z",
        "id,lon,lat,h,Map X,Map Y,Map Z",
    ],
)
def test_picked_rows_beside_visited_ones(tmp_path, header):
    rows = "1,8,49,3,4,5,6,,,,,5\n2,9,48,4,,,,1500,0.1,0,-1.5"
    marks = read(tmp_path, f"{header},time [ms],dx,dy,dz,sigma (mm)\n{rows}")
    np.testing.assert_array_equal(marks.places, [[8, 49, 3], [9, 48, 4]])
    np.testing.assert_array_equal(marks.picked, [[4, 5, 6], [NONE] * 3])
    np.testing.assert_array_equal(marks.offsets, [[0, 0, 0], [0.1, 0, -1.5]])
    np.testing.assert_array_equal([marks.times, marks.sigmas], [[NONE, 1.5], [0.005, NONE]])
    assert marks.is_geographic == ("lat" in header)


def test_columns_that_are_not_understood_are_named(tmp_path):
    (notice,) = read(tmp_path, f"{HEAD},scan,ofset,chek\nA,1,2,3,0,1.8,x").notices
    assert notice.endswith("not used: 'ofset', 'chek'")


@pytest.mark.parametrize(
    "content, cause",
    [
        ("A,1,2,3,4", "no header"),
        (f"{HEAD},scan\n", "no marks"),
        ("name,e,n,scan\nA,1,2,3", "no heights"),
        (f"{HEAD}\nA,1,2,3", "line 2 does not say where"),
        (f"{HEAD},scan\nA,1,2,3,0\n\nB,1,2O,3,4", "line 4 has '2O' under 'n'"),
        (f"{HEAD},scan\nA,1,,3,0", "line 2 lacks a coordinate"),
        (f"{HEAD},scan\nA,1,2,3,0.5", "line 2 has a scan that is no whole"),
        (f"{HEAD},scan\nA,1,5,2,5,3,5,0", "line 2 has more cells"),
        (f"{HEAD},scan\nA,1,2,3,0\nA,1,2,4,9", "line 3 gives 'A' other coordinates than line 2"),
        (f"{HEAD},scan,check\nA,1,2,3,0\nA,1,2,3,9,x", "line 3 .* both a control and a check"),
        (f"{HEAD},scan,check\nA,1,2,3,0,maybe", "line 2 has 'maybe'"),
        (f"{HEAD},scan,use\nA,1,2,3,0,yes", "line 2 .* control or check"),
        (f"{HEAD},scan,x,y,z\nA,1,2,3,0,4,5,6", "line 2 .* keep one"),
        (f"{HEAD},x,y,z\nA,1,2,3,4,5,", "line 2 lacks one of its picked"),
        (f"{HEAD},scan,offset [yd]\nA,1,2,3,0,2", "unit is not known"),
        (f"{HEAD},time\nA,1,2,3,12:30:00", "line 2 .* a date such as"),
        ("name;e;n;h;scan\nA;1,5;2,5;110.125;0", "line 2 has '110.125' .* such as 1234,5"),
        ("name e n h time scan\nA 1 2 3 40", "line 2 does not fit the header"),
    ],
)
def test_errors_name_the_line_and_the_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=f"marks.csv.*{cause}"):
        read(tmp_path, content)
