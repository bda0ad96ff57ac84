"""The sizes that more than one solver goes by. Those of one solver are in its own file."""

from gaussjax.process._layout import Layout

# The side of the largest matrix that is factorised unasked. A fit of this size needs about 12 GB.
DENSE_LIMIT = 12_000
# The most cells of a grid that is filled in around the points.
LARGEST_LATTICE = 2**25


def too_large(count: int, what: str) -> ValueError:
    return ValueError(
        f"{what} needs a dense {count:,} x {count:,} matrix, of {8e-9 * count**2:,.1f} GB, and "
        'several copies of it. Pass solver="vecchia" to GaussianProcess for an approximation that '
        "is linear in the number of points. Exact methods of that size need a grid with few gaps "
        "and, in more than one dimension, a separable kernel."
    )


def padded_size(n: int, most: int = DENSE_LIMIT) -> tuple[int, int]:
    """The next size on a ladder whose rungs are about a quarter apart, and the rung's height."""
    rung = 32 if n <= 64 else min(max(2 ** (n.bit_length() - 3), 64), most)
    return n + -n % rung, rung


def draws_on_grid(x: Layout) -> bool:
    """A few points on a vast grid, such as whole metres across a county, count as scattered."""
    return x.grid is not None and x.grid.size <= max(min(x.size**2 // 30, LARGEST_LATTICE), x.size)


def check_dense(count: int, what: str, limit: int = DENSE_LIMIT) -> None:
    if count > limit:
        raise too_large(count, what)
