"""As `haar_2d`, between two planes whose rows are `row` long. A tensor holds xx, yy, zz, xy, xz and yz.

Once it is inverted, its yy and zz are less the mean of its diagonal, which is the share that mixed details lose.
"""

from pisdask.arrays import Floats
from pisdask.operators.priors.haar_2d import butterfly, share_cut
from pisdask.operators.simd.compiled import part
from pisdask.operators.simd.lanes import WIDTH, Lanes, delayed, delayed_twice, full, load, prefetch, store

Four = tuple[Lanes, ...]


@part
def _across(near: Floats, far: Floats, top: int, bottom: int) -> Four:
    """The butterfly along y and z."""
    return butterfly(load(near, top), load(near, bottom), load(far, top), load(far, bottom))


@part
def _details(own: Four, later: Four) -> tuple[Lanes, ...]:
    """The butterfly along x, which gives the bands x, y, xy, z, xz, yz and xyz."""
    a, b, c, d = later
    return own[0] - a, own[1] + b, own[1] - b, own[2] + c, own[2] - c, own[3] + d, own[3] - d


@part
def moments(near: Floats, far: Floats, size: int, row: int, tensor: Floats) -> None:
    """A mixed band's energy is shared by the axes that it differences."""
    for i in range(0, size, WIDTH):
        x, y, xy, z, xz, yz, xyz = _details(_across(near, far, i, i + row), _across(near, far, i + 1, i + 1 + row))
        xy, xz, yz, xyz = 0.5 * xy * xy, 0.5 * xz * xz, 0.5 * yz * yz, 1 / 3 * xyz * xyz
        products = x * x + xy + xz + xyz, y * y + xy + yz + xyz, z * z + xz + yz + xyz, x * y, x * z, y * z
        for index in range(6):
            store(tensor[index], i, 1 / 64 * products[index])


@part
def invert(tensor: Floats, size: int, strength: float, floor: float) -> None:
    xx, yy, zz, xy, xz, yz = tensor[0], tensor[1], tensor[2], tensor[3], tensor[4], tensor[5]
    for i in range(0, size, WIDTH):
        a, b, c, d, e, f = load(xx, i), load(yy, i), load(zz, i), load(xy, i), load(xz, i), load(yz, i)
        for index in range(6):  # the slab that the next box takes in
            prefetch(tensor[index], i + 4 * len(tensor) * (tensor.strides[0] // 4))
        extra = floor + 1e-4 * (a + b + c)
        first = 1.0 / (a + extra)
        y_by_x, z_by_x = d * first, e * first
        second, rest = 1.0 / (b + extra - y_by_x * d), f - y_by_x * e
        z_by_y = rest * second
        third = strength / (c + extra - z_by_x * e - z_by_y * rest)
        first, second, corner = strength * first, strength * second, y_by_x * z_by_y - z_by_x
        a, b = first + y_by_x * y_by_x * second + corner * corner * third, second + z_by_y * z_by_y * third
        typical = 1 / 3 * (a + b + third)
        store(xx, i, a)
        store(yy, i, b - typical)
        store(zz, i, third - typical)
        store(xy, i, 0.0 - y_by_x * second - corner * z_by_y * third)
        store(xz, i, corner * third)
        store(yz, i, 0.0 - z_by_y * third)


@part
def _before(earlier: Lanes, own: Lanes, spacing: int) -> Lanes:
    """Of the other cell along x that holds a pixel."""
    return delayed(earlier, own) if spacing == 1 else delayed_twice(earlier, own)


@part
def shrink(
    near: Floats,
    far: Floats,
    size: int,
    row: int,
    spacing: int,
    tensor: Floats,
    share: float,
    threshold: float,
    coarse: Floats,
    lost_near: Floats,
    lost_far: Floats,
) -> None:
    """The losses are 64 times the true ones. Unlike in 2-D, prefetching gains nothing here.

    If all details lost the same share, the butterfly along x and its inverse would cancel. So only what y and z lose
    beyond that share goes through both, and the mixed details are never formed unless there is a threshold.
    """
    xx, yy, zz, xy, xz, yz = tensor[0], tensor[1], tensor[2], tensor[3], tensor[4], tensor[5]
    shift, below = (row + 1) * (spacing // 2), row * spacing
    first = second = third = fourth = full(0.0)
    for i in range(0, below, WIDTH):
        store(lost_far, i, first)
    for i in range(0, size, WIDTH):
        own, at = _across(near, far, i, i + below), i + shift
        x, y, m, z, n, o, p = _details(own, _across(near, far, i + spacing, i + spacing + below))
        a, b, c, d, e, f = load(xx, at), load(yy, at), load(zz, at), load(xy, at), load(xz, at), load(yz, at)
        typical = a + b + c
        scale = share / (1.0 - (1 - share) * typical)
        lost_x, more_y = scale * (a * x + d * y + e * z), scale * (d * x + b * y + f * z)
        more_z, gone = scale * (e * x + f * y + c * z), scale * typical
        if threshold:
            kept = 1.0 - gone
            x, y, z = x - lost_x, kept * y - more_y, kept * z - more_z
            cut = share_cut(x * x + y * y + z * z + kept * kept * (m * m + n * n + o * o + p * p), 8.0, threshold)
            lost_x, more_y, more_z = lost_x + cut * x, more_y - cut * more_y, more_z - cut * more_z
            gone += cut * kept
        mean = 0.125 * load(coarse, i) if spacing == 1 else full(0.0)
        right, both = mean - lost_x, 2.0 * (gone + _before(fourth, gone, spacing))
        a = mean + lost_x + _before(first, right, spacing)
        b = more_y + _before(second, more_y, spacing) + both * own[1]
        c = more_z + _before(third, more_z, spacing) + both * own[2]
        first, second, third, fourth = right, more_y, more_z, gone
        a, b, c, d = butterfly(a, b, c, both * own[3])
        store(lost_far, i + below, d)
        store(lost_far, i, load(lost_far, i) + c)
        store(lost_near, i + below, load(lost_near, i + below) + b)
        store(lost_near, i, load(lost_near, i) + a)
