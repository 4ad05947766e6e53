"""What the CF conventions ask of a reader of netCDF, beyond what xarray does on opening.

xarray masks `_FillValue` and `missing_value`, and unpacks. It leaves netCDF's default fill values
and `valid_range` alone (CF 2.5.1), and refuses a whole file for one time that it cannot decode.
"""

import warnings
from collections.abc import Hashable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from mmanova_ppl.support.errors import counted

# What netCDF writes into a cell that was never filled. Bytes have no default that readers heed.
_FLOAT_FILL = 9.969209968386869e36
_INTEGER_FILLS = {
    "i2": -(2**15) + 1,
    "u2": 2**16 - 1,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
}
_PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}


def apply_conventions(
    dataset: xr.Dataset, names: Iterable[Hashable], notes: list[str]
) -> xr.Dataset:
    """A copy in which these variables are unpacked, and NaN wherever CF calls a value missing.

    No other variable is read, and a Dask array stays lazy. Sentences are added to `notes`.
    """
    present = [name for name in dict.fromkeys(names) if name in dataset.variables]
    changed = {name: masked(dataset.variables[name], str(name), notes) for name in present}
    coordinates = {name: changed.pop(name) for name in present if name in dataset.coords}
    different = {
        name: new for name, new in coordinates.items() if new is not dataset.variables[name]
    }
    return dataset.assign(changed).assign_coords(different)


def masked(variable: xr.Variable, name: str, notes: list[str]) -> xr.Variable:
    """One variable of `apply_conventions`."""
    if variable.dtype.kind not in "fiu" or not variable.size:
        return variable
    if _PACKING & variable.attrs.keys():
        variable = _decoded(variable, decode_times=False, decode_timedelta=False)
    plain = variable.to_base_variable()
    # A fill value is outside most ranges too, and should count once.
    values = _without(plain, _is_default_fill(plain), name, "at netCDF's default fill value", notes)
    for side, bound in _valid_bounds(plain):
        outside = values < bound if side == "below" else values > bound
        reason = f"{side} its valid range, which ends at {bound:.6g}"
        if "dtype" not in plain.encoding:
            outside = _if_one_code(values, outside, name, reason, notes)
        values = _without(values, outside, name, reason, notes)
    return variable if values is plain else values


def as_dates(variable: xr.Variable, name: str, notes: list[str]) -> xr.Variable:
    """Numbers with units such as "days since 1850-01-01" as dates, in their own calendar."""
    units = variable.attrs.get("units")
    if str(variable.attrs.get("dtype")).startswith("timedelta64"):
        return _decoded(variable, decode_timedelta=True).load()
    if variable.dtype.kind not in "fiu" or not isinstance(units, str) or " since " not in units:
        return variable
    with suppress(ValueError, OverflowError):
        coder = xr.coders.CFDatetimeCoder(use_cftime=False)
        return _decoded(variable, decode_times=coder).load()
    import cftime

    known = np.isfinite(variable.values)
    dates = np.full(variable.shape, None)
    calendar = str(variable.attrs.get("calendar", "standard"))
    try:
        dates[known] = cftime.num2date(variable.values[known], units, calendar)
    except (ValueError, OverflowError, TypeError):
        # Months and years have no one length in days, except in the 360-day calendar.
        notes.append(f"`{name}` counts {units:.60}, and was kept in those units.")
        return variable
    return xr.Variable(variable.dims, dates)


def _decoded(variable: xr.Variable, **options: Any) -> xr.Variable:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        alone = xr.Dataset({"the variable": variable.to_base_variable()})
        return xr.decode_cf(alone, decode_coords=False, **options)["the variable"].variable


def _without(
    values: xr.Variable, missing: xr.Variable | None, name: str, reason: str, notes: list[str]
) -> xr.Variable:
    if missing is None:
        return values
    if values.chunks is not None:
        notes.append(f"Any value of `{name}` {reason}{',' * (',' in reason)} counts as missing.")
    elif count := int(missing.sum()):
        notes.append(f"`{name}` has {counted(count, 'value')} {reason}, counted as missing.")
    else:
        return values
    return xr.Variable(values.dims, values.where(~missing).data, values.attrs)


def _if_one_code(
    values: xr.Variable, outside: xr.Variable, name: str, reason: str, notes: list[str]
) -> xr.Variable:
    """Arithmetic keeps a range that no longer applies, so trust it only for a code like -999."""
    beyond = values.where(outside)
    is_code = beyond.fillna(np.inf).min() >= beyond.fillna(-np.inf).max()
    if values.chunks is not None or not is_code:
        notes.append(
            f"`{name}` is not as a file holds it, so values {reason}, are kept unless they are "
            "all one code. If they are missing, mask them with `.where`."
        )
    return outside & is_code


def _unpacked(variable: xr.Variable, stored: float) -> float:
    scale = np.ravel(variable.encoding.get("scale_factor", 1))[0]
    return float(stored) * float(scale) + float(np.ravel(variable.encoding.get("add_offset", 0))[0])


def _is_default_fill(variable: xr.Variable) -> xr.Variable | None:
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    if stored.kind == "f":
        fill = np.float64(_unpacked(variable, _FLOAT_FILL))
        return abs(variable - fill) <= 1e-6 * abs(fill)
    code = _INTEGER_FILLS.get(stored.str[1:])
    is_declared = (
        variable.encoding.get("_FillValue") is not None or "_Unsigned" in variable.encoding
    )
    if code is None or is_declared or "dtype" not in variable.encoding:
        return None
    if variable.dtype.kind != "f":
        return variable == code
    step = abs(_unpacked(variable, 1) - _unpacked(variable, 0))
    return abs(variable - np.float64(_unpacked(variable, code))) < step / 2


def _valid_bounds(variable: xr.Variable) -> list[tuple[str, float]]:
    """Where the valid range ends, in unpacked units, with room for the rounding of unpacking."""
    attrs, encoding = variable.attrs, variable.encoding
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    ends = np.ravel(attrs.get("valid_range", ()))
    given: Any = ends if len(ends) == 2 else (attrs.get("valid_min"), attrs.get("valid_max"))
    step = _unpacked(variable, 1) - _unpacked(variable, 0)
    is_packed = "scale_factor" in encoding or "add_offset" in encoding
    bounds = []
    for outward, end in zip((-1, 1), [np.ravel(each) for each in given], strict=True):
        if end.dtype.kind not in "fiu" or end.size != 1:
            continue
        bound = float(end[0])
        if str(encoding.get("_Unsigned")).lower() == "true" and bound < 0:
            bound += 2 ** (8 * stored.itemsize)
        # A range is in packed units, unless its type says otherwise (CF 8.1).
        if is_packed and (stored.kind == "f" or end.dtype.kind != "f"):
            bound = _unpacked(variable, bound + outward * 0.5 * (stored.kind != "f"))
            outward *= int(np.sign(step))
        bounds.append(("below" if outward < 0 else "above", bound + outward * 1e-7 * abs(bound)))
    return bounds
