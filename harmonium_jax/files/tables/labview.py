"""LabVIEW's measurement files (.lvm), which are text tables with a header for each segment."""

import re

SIGNATURE = b"LabVIEW Measurement"
_HEADER = re.compile(rb"(?ms)^(?:LabVIEW Measurement|Channels\b).*?^X_Value[^\n]*\n")


def as_table(data: bytes) -> bytes:
    """With the headers as comments, and `Delta_X` as a column where there is none for the time."""
    data, mark = re.sub(rb"\r\n?", b"\n", data), data[len(SIGNATURE) :][:1]
    if not (first := _HEADER.match(data)):
        return data
    *above, names = first[0].splitlines()
    rest = _HEADER.sub(lambda header: b"#\n" * header[0].count(b"\n"), data[first.end() :])
    is_time = not re.search(rb"(?m)^X_Dimension\W+(?!Time)\w", first[0])
    step = re.search(rb"(?m)^Delta_X.([^%b\n]+)" % mark, first[0])
    if is_time and step and rest.startswith(mark):
        names, rest = names.replace(b"X_Value", b"dt (s)"), step[1] + rest
    elif is_time:
        names = names.replace(b"X_Value", b"Time (s)")
    return b"\n" * len(above) + names + b"\n" + rest
