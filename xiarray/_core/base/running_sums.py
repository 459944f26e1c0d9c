"""Running sums that begin anew in each group, for tables of (samples, rows, columns)."""

from ..._backend import Array, Backend

# So many rows are summed by one small matrix product.
_BLOCK = 32


def grouped_running_sums(be: Backend, table: Array, groups: Array) -> Array:
    """Down the rows, within each run of the ascending `groups`, which are (samples, rows).

    A difference of plain running sums would leave a light group no digits after a heavy one.
    """
    xp, (samples, rows, columns) = be.xp, table.shape
    size = rows if rows <= 2 * _BLOCK else _BLOCK
    if spare := -rows % size:
        table = xp.concat([table, be.full((samples, spare, columns), 0.0)], axis=1)
        groups = xp.concat([groups, be.full((samples, spare), -1, groups.dtype)], axis=1)
    groups = xp.reshape(groups, (samples, -1, size, 1))
    is_added = (groups == xp.matrix_transpose(groups)) & (be.arange(size).T >= be.arange(size))
    sums = be.numerics.matmul(be.to_real(is_added), xp.reshape(table, (samples, -1, size, columns)))
    if rows > size:
        lasts = groups[:, :, -1, 0]
        ends = xp.roll(grouped_running_sums(be, sums[:, :, -1, :], lasts), 1, axis=1)
        before = xp.where(be.arange(lasts.shape[1]) > 0, xp.roll(lasts, 1, axis=1), -1)
        sums += be.to_real(groups == before[..., None, None]) * ends[:, :, None, :]
    return xp.reshape(sums, (samples, -1, columns))[:, :rows, :]
