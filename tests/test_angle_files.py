"""The dihedral example reads the tables that its users have."""

import runpy
from pathlib import Path

import numpy as np
import pytest

pd = pytest.importorskip("pandas")
read_angles = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "_angle_files.py"))["read_angles"]

ANGLES = np.random.default_rng(0).uniform(-3, 3, (40, 2))
FRAME = pd.DataFrame(ANGLES, columns=["phi", "psi"])
TIMED = FRAME.set_index(pd.Index(0.2 * np.arange(40), name="Time (ps)"))


def plain(table):
    return table.to_csv(sep=" ", header=False)


FILES = {
    "header.csv": FRAME.to_csv(index=False),
    "index.csv": FRAME.to_csv(),
    "numbered.csv": pd.DataFrame(ANGLES).to_csv(),
    "bare.csv": FRAME.to_csv(index=False, header=False),
    "spreadsheet.csv": "\ufeffMy run\r\n" + np.degrees(TIMED).to_csv(sep=";", decimal=","),
    "numpy.txt": "# time phi psi\n" + plain(TIMED),
    "timed.dat": plain(TIMED),
    "COLVAR": "#! FIELDS time phi psi metad.bias\n#! SET min_phi -pi\n#! SET min_psi -pi\n"
    + plain(TIMED.assign(b=50.0)),
    "COLVAR.0": "#! FIELDS time phi psi metad.bias\n" + plain(TIMED.assign(b=1.0)),
    "units.csv": "time,phi,psi\nps,rad,rad\n" + TIMED.to_csv(header=False),
    "rama.xvg": '@ title "Ramachandran Plot"\n' + "".join(f"{a} {b} ALA-2\n" for a, b in np.degrees(ANGLES)),
    "all.xvg": '@ title "Average Angle: dih"\n@ xaxis label "Time (ps)"\n'
    + "".join(f"{t} {(a + b) / 2} {a} {b}\n" for t, (a, b) in enumerate(np.degrees(ANGLES))),
    "angles.xvg": '# gmx\n@ xaxis label "Time (ps)"\n@TYPE xy\n' + plain(np.degrees(TIMED)) + "&\n",
}


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_angles(name, tmp_path):
    (tmp_path / name).write_text(FILES[name], "utf-8")
    np.testing.assert_allclose(read_angles(tmp_path / name), [ANGLES])


def test_gaps_cut_a_run(tmp_path):
    table = TIMED.drop(TIMED.index[10])
    table.iloc[24, 0] = np.nan
    table.to_csv(tmp_path / "a.csv")
    assert [len(run) for run in read_angles(tmp_path / "a.csv")] == [10, 14, 14]


@pytest.mark.parametrize(
    ("table", "message"), [(FRAME.assign(res="ALA-2"), "'res' holds"), (FRAME.assign(e=-900.0), "--unit")]
)
def test_what_is_unclear_is_named(table, message, tmp_path):
    table.to_csv(tmp_path / "a.csv")
    with pytest.raises(ValueError, match=message):
        read_angles(tmp_path / "a.csv")
