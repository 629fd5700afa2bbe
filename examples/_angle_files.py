"""Read trajectories of angles from .npz, .npy, CSV, PLUMED COLVAR and GROMACS .xvg files."""

import codecs
import io
import re

import numpy as np

TIME = re.compile(r"(t|time\w*|frames?|steps?|index|unnamed: 0)(\W.*|_\w+)?$", re.IGNORECASE)
RUN = re.compile(r"(run|traj|trajectory|replica|walker)(\W?id|_id)?$", re.IGNORECASE)
BIAS = re.compile(r"(bias|\.rct|\.work|\.force2)$")
NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?$")


def read_angles(path, unit=None):
    """A list of (frames, angles) arrays in radians. A ValueError says what the file leaves open."""
    if path.suffix in (".npz", ".npy"):
        runs = list(np.load(path).values()) if path.suffix == ".npz" else [np.load(path)]
        unit = unit or "radians"
    else:
        text = decoded(path.read_bytes())
        xvg = path.suffix == ".xvg" or re.search(r"^@", text, re.MULTILINE)
        runs = unbroken_runs(read_table(text))
        unit = unit or ("degrees" if xvg and not re.search(r"^@.*\brad", text, re.MULTILINE) else unit_of(runs))
    return [np.radians(run) if unit == "degrees" else run for run in runs]


def decoded(data):
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return data.decode("utf-16" if wide else "utf-8-sig", errors="replace").replace("\N{MINUS SIGN}", "-")


def cells(line, separator):
    return [cell.strip().strip("\"'") for cell in line.split(separator)]


def read_table(text):
    """The numbers as a DataFrame, under the names that a header, a FIELDS line or a legend gives them."""
    import pandas as pd

    lines = [line for line in text.splitlines() if line.strip(" \t,;&")]
    body = [line for line in lines if not line.lstrip().startswith(("#", "@"))]
    if len(body) < 2:
        raise ValueError("it has fewer than two rows of numbers")
    separator = next((mark for mark in ";\t," if mark in body[len(body) // 2].strip()), None)
    first = next((i for i, line in enumerate(body) if any(map(NUMBER.match, cells(line, separator)))), 0)
    labels = [cell for cell in cells(body[first], separator) if cell]
    first += len(labels) > 1 and labels == [str(j) for j in range(len(labels))]  # how pandas heads unnamed columns
    decimal = "," if separator != "," and "," in body[first + 1] else "."
    rows = io.StringIO("\n".join(body[first:]))
    table = pd.read_csv(rows, sep=separator or r"\s+", header=None, decimal=decimal, skipinitialspace=True, comment="#")
    if re.search(r"^@.*Ramachandran", text, re.MULTILINE) and table.shape[1] == 3:
        return by_residue(table.set_axis(["phi", "psi", "residue"], axis=1))
    if re.search(r"^@.*Average Angle", text, re.MULTILINE) and table.shape[1] > 3:
        table = table.drop(columns=1)  # gmx angle -all writes the average before the angles
    above = lines[: lines.index(body[first])]
    above += [line for line in body[:first] if len(cells(line, separator)) == table.shape[1]][:1]  # names, not units
    fields = re.search(r"^#!\s*FIELDS(.*)", text, re.MULTILINE)
    names = fields[1].split() if fields else cells(above[-1].lstrip("# "), separator) if above else []
    if len(names) == table.shape[1] and not above[-1].startswith("@"):
        table.columns = [name or f"Unnamed: {j}" for j, name in enumerate(names)]
    elif fields or first:
        raise ValueError(f"its header names {len(names)} columns, but its rows have {table.shape[1]}")
    elif re.search(r"^@\s*xaxis\s+label.*time", text, re.MULTILINE | re.IGNORECASE) or counts_up(table[0]):
        table = table.rename(columns={0: "time"})
    periodic = re.findall(r"^#!\s*SET\s+min_(\S+)", text, re.MULTILINE)  # which leaves out biases and distances
    kept = [c for c in table if c == "time" or (c in periodic if periodic else not BIAS.search(str(c)))]
    return table[kept].dropna(axis=1, how="all")


def by_residue(table):
    """gmx rama writes a row for each residue in each frame."""
    wide = table.set_index([table.groupby("residue").cumcount(), "residue"]).unstack()
    names = [(angle, residue) for residue in table["residue"].unique() for angle in ("phi", "psi")]
    return wide[names].set_axis([" ".join(name) for name in names], axis=1)


def counts_up(column):
    return column.dtype.kind in "if" and (column.diff() > 0).mean() > 0.9


def unbroken_runs(table):
    """The angles, cut wherever the time jumps, the run changes or a value is missing."""
    clocks, labels = ([c for c in table if pattern.match(str(c))] for pattern in (TIME, RUN))
    if labels:
        table = table.sort_values(labels, kind="stable")
    angles = table.drop(columns=clocks + labels)
    for name, column in table.drop(columns=labels).items():
        if column.dtype.kind not in "if":
            word = next(cell for cell in column.dropna() if not NUMBER.match(str(cell).strip()))
            raise ValueError(f"its column {name!r} holds {word!r}, which is not a number; remove that row or column")
    if angles.empty:
        raise ValueError("it has no column of angles")
    whole = angles.notna().all(axis=1)
    cut = ~whole | (table[labels] != table[labels].shift()).any(axis=1)
    for steps in (table[clock].diff() for clock in clocks):
        cut |= (steps - steps.median()).abs() > abs(steps.median()) / 2
    print(f"angles: {', '.join(map(str, angles))}")
    return [run.to_numpy(float) for _, run in angles[whole].groupby(cut.cumsum()[whole])]


def unit_of(runs):
    largest = np.abs(np.concatenate(runs)).max(axis=0)
    steps = np.median(np.abs(np.concatenate([np.diff(run, axis=0) for run in runs])), axis=0)
    if largest.max() < 2 * np.pi + 0.01:
        return "radians"
    if largest.max() <= 360 and largest.min() > 2 * np.pi and steps.max() > 1:
        return "degrees"
    raise ValueError(f"its values reach {largest.max():g}; if all are angles, pass --unit degrees or --unit radians")
