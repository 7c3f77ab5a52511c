"""Formats that are not read. Each is known by its first bytes, so that the error can name it and the way in."""

import re

_AS_TABLE = "save the table as CSV or Parquet"
_FORMATS = (
    (
        rb"MATLAB 7\.3 MAT-file",
        "a MATLAB .mat file of version 7.3; load it with h5py, and pass a data frame or a list of arrays of times",
    ),
    (
        rb"MATLAB [\d.]+ MAT-file",
        "a MATLAB .mat file; load it with scipy.io.loadmat, and pass a data frame or a list of arrays of times, or in "
        "MATLAB save a CSV file with writetable",
    ),
    (rb"RD[ABX][23]\r?\n", "an R .rda or .RData file; in R, load it and save the table as CSV with write.csv"),
    (
        rb"[XB]\n[\0\2\3]{4}|A\r?\n[23]\r?\n\d{6}\r?\n",
        "an R .rds file; in R, save the table as CSV with write.csv(readRDS(file), ...)",
    ),
    (rb"(?s).{257}ustar[\0 ]", "a tar archive, such as a .tar.gz; unpack it with tar -xf, and name the table in it"),
    (
        rb"\s*(.*\n){2}CENTROID:",
        "a catalog in the NDK format; convert it to QuakeML with obspy.read_events(file).write(out, 'QUAKEML')",
    ),
    (rb"\x89HDF\r\n", f"an HDF5 file, such as NWB or NetCDF; open it with h5py, and pass the arrays or {_AS_TABLE}"),
    (rb"SQLite format 3\0", "an SQLite database; query it with pandas.read_sql, and pass the data frame"),
    (rb"<stata_dta>", "a Stata .dta file; load it with pandas.read_stata, and pass the data frame"),
    (rb"\x80[\2-\5](\x95|[]}(c])", f"a pickle, which could run code; if you trust it, load it and {_AS_TABLE}"),
)


def refuse_foreign_format(head: bytes) -> None:
    """`head` is the start of a file, after any compression is undone."""
    for signature, description in _FORMATS:
        if re.match(signature, head):
            raise ValueError(f"it is {description}")
