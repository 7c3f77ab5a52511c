"""Formats that are not read, so that the error can name each one and the way in."""

import re
from pathlib import Path

_MATLAB = "and pass a data frame or a list of arrays of times"
_FORMATS = (  # the first bytes, the suffixes, and what to say
    (rb"MATLAB 7\.3 MAT-file", (), f"a MATLAB .mat file of version 7.3; load it with h5py, {_MATLAB}"),
    (rb"MATLAB [\d.]+ MAT-file", (".mat",), f"a MATLAB .mat file; load it with scipy.io.loadmat, {_MATLAB}"),
    (rb"RD[ABX][23]\r?\n", (".rda", ".rdata"), "an R .rda or .RData file; in R, load it and save a CSV with write.csv"),
    (
        rb"[XB]\n[\0\2\3]{4}|A\r?\n[23]\r?\n(\d{6}\r?\n){2}",
        (".rds",),
        "an R .rds file; in R, save it as CSV with write.csv(readRDS(file), ...)",
    ),
    (
        rb"(?s).{257}ustar[\0 ]",
        (".tar", ".tgz"),
        "a tar archive, such as a .tar.gz; unpack it with tar -xf, and name the table in it",
    ),
    (
        rb"\s*(.*\n){2}CENTROID:",
        (),
        "a catalog in the NDK format; convert it to QuakeML with obspy.read_events(file).write(out, 'QUAKEML')",
    ),
    (rb"\x89HDF\r\n", (), "an HDF5 file, such as NWB or NetCDF; open it with h5py, and pass the arrays"),
    (rb"SQLite format 3\0", (), "an SQLite database; query it with pandas.read_sql, and pass the data frame"),
    (rb"<stata_dta>", (".dta",), "a Stata .dta file; load it with pandas.read_stata, and pass the data frame"),
    (rb"\x80[\2-\5](\x95|[]}(c])", (), "a pickle, which could run code; if you trust it, load it and pass the table"),
)


def refuse_foreign_format(path: Path, head: bytes) -> None:
    """`head` is the start of the file, after any compression is undone. A suffix counts only if that is not text."""
    own = {suffix.lower() for suffix in path.suffixes} if b"\0\0\0" in head else set()
    by_content = [description for signature, _, description in _FORMATS if re.match(signature, head)]
    by_name = [description for _, suffixes, description in _FORMATS if own & set(suffixes)]
    if found := by_content + by_name:
        raise ValueError(f"it is {found[0]}")
