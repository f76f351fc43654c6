import numpy as np
import pytest

import jaxlidar
from jaxlidar import InputError
from jaxlidar.io import text
from jaxlidar.io.formats import tables

POINTS = [[412345.678, 5819822.652, -1.5], [412346.25, 5819823.125, 2.0]]
A, B = "412345.678 5819822.652 -1.5", "412346.25 5819823.125 2"


def rows(separator, decimal=".", extra=""):
    lines = (f"{line}{extra}".replace(".", decimal).replace(" ", separator) for line in (A, B))
    return "\n".join(lines) + "\n"


def read(folder, content, name="a.csv", encoding="utf-8", **flags):
    (folder / name).write_bytes(content.encode(encoding))
    return jaxlidar.read(folder / name, **flags)


@pytest.mark.parametrize(
    "content",
    [
        rows(" "),
        rows("\t", ","),
        rows(", ").rstrip(),
        "//X,Y,Z\n2\n" + rows(","),
        "Survey of 3 May 2024\n\nX;Y;Z\n" + rows(";", ",") + ";;\n",
        "My scan export\n" + rows(" ", ","),
        "sep=;\nx [m];y [m];z [m];\n" + rows(";", ",", " "),
        "# x y z\n" + rows(" ", extra=" # checked") + "# end\n",
        'z,Note,Y,x\n-1.5,"kerb, left",5819822.652,412345.678\n2,,5819823.125,412346.25\n',
        "Point,Northing,Easting,Elevation\nA1,5819822.652,412345.678,-1.5\nA2,5819823.125,412346.25,2\n",
        'x,y,z\n"412345,678","5819822,652","-1,5"\n"412346,25","5819823,125",2\n',
        "x;y;z\n412.345,678;5.819.822,652;\u22121,5\n412.346,25;5.819.823,125;2\n",
        "x (mm),y (mm),z (cm)\n412345678,5819822652,-150\n412346250,5819823125,200\n",
        f"1\n{A}\n1\n{B}\n",
    ],
)
@pytest.mark.parametrize(
    "encoding, end", [("utf-8", "\n"), ("utf-16", "\r\n"), ("utf-8-sig", "\r")]
)
def test_tables_as_people_save_them(tmp_path, content, encoding, end):
    cloud = read(tmp_path, content.replace("\n", end), encoding=encoding)
    np.testing.assert_allclose(cloud.points, POINTS, rtol=1e-14)


def test_pts_columns_and_open_cells(tmp_path):
    cloud = read(tmp_path, "2\n" + rows(" ", extra=" -700 1 2 3"), "a.pts")
    assert list(cloud.fields) == ["intensity", "red", "green", "blue"]
    cloud = read(tmp_path, "x,y,z,t\n1.5,2,3,1700000000123456789\n,,,1\nnan,NA,1,2\n")
    assert cloud.valid.tolist() == [1, 0, 0] and cloud.fields["t"][0] == 1700000000123456789


@pytest.mark.parametrize(
    "content, cause",
    [
        ("1,5,2,25,3,75\n1,5,2,5,3,5\n", "decimal marks or separators"),
        ("1 9.5 8.5 7.5\n2 9.5 8.5 7.5\n3 9.5 8.5 7.5\n", "seems a label.*--columns"),
        ("lat,lon,alt\n52.1,4.3,1.0\n", "has no columns x, y and z, but lat, lon, alt"),
        ("x (deg),y (deg),z (m)\n1.5,2,3\n", "convert it"),
        (f"3\n{A}\n{B}\n", "claims 3 points"),
        (f"{A}\n{B}\n1.5 2\n", "line 3 has 2 values, expected 3"),
        (f"1.5 2.5 3.o\n{A}\n", "line 1 has '3.o'"),
        ("x;y;z\n1,5;2,5;3,5\n1,5;2,5;3,5\n1.25;2;3\n", "line 4 has '1.25'"),
        (f"{A}\n#DIV/0! 2 3\n", "line 2 has '#DIV/0!'"),
        ("Dear all,\nsee you on Monday\n", "no table of points"),
    ],
)
def test_doubt_is_a_message(tmp_path, content, cause):
    with pytest.raises(InputError, match=f"a.csv: .*{cause}"):
        read(tmp_path, content)


def test_columns_can_be_named(tmp_path):
    cloud = read(tmp_path, "1,20,10,3\n2,21,11,4\n3,22,12,5\n", columns="id,y,x,z")
    assert cloud.points[0].tolist() == [10, 20, 3] and cloud.fields["id"].tolist() == [1, 2, 3]


def test_a_fault_is_found_by_its_line_in_any_block(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK", 20_001)
    lines = [f"{k}.5 2 3" for k in range(5000)]
    assert read(tmp_path, "\r\n".join(lines)).points[:, 0].tolist() == [
        k + 0.5 for k in range(5000)
    ]
    lines[4321] = "1 2 three"
    with pytest.raises(InputError, match="line 4322 has 'three'"):
        read(tmp_path, "\r\n".join(lines))


def test_words_go_back_as_text(tmp_path):
    jaxlidar.write(tmp_path / "b.csv", read(tmp_path, "x,note,y,z\n1.5,=cmd(),2,3\n4,ok,5,6\n"))
    assert (tmp_path / "b.csv").read_text() == "x,note,y,z\n1.5,'=cmd(),2.0,3.0\n4.0,ok,5.0,6.0\n"


def test_a_name_that_hides_a_formula_stays_text(tmp_path):
    jaxlidar.write(tmp_path / "a.csv", jaxlidar.Cloud([[1, 2, 3]], {"\t=1+1": [4], " @a": [5]}))
    assert (tmp_path / "a.csv").read_text().startswith("x,y,z,'\t=1+1,' @a\n")


@pytest.mark.parametrize(
    "row, last, values",
    [
        ("1.5,2,3,0x00000040", "1.5,2,3,0xfF", [64, 255]),
        ("1.5,2,3,7", "1.5,2,3,7.5", [7, 7.5]),
        ("1,5;2;3;7;", "1,5;2;3;8;", [7, 8]),
        ('1.5,2,3,7,"kerb, left"', "1.5,2,3,8,wall", [7, 8]),
    ],
)
def test_usual_oddities_keep_the_fast_parser(tmp_path, monkeypatch, row, last, values):
    monkeypatch.setattr(tables, "_carefully", None)
    cloud = read(tmp_path, "\n".join([*[row] * 100, last]))
    assert cloud.fields["column3"][-2:].tolist() == values and cloud.points[-1, 0] == 1.5
