"""Terms that take several look-ups, or values of the points' own: their blocks and derivatives.

    k(i, j) = variance · between[kinds] · Π amplitude · table[kinds](distance² · stretch)

A stretch is what the look-up before found, or comes from the two points' ranges. In d dimensions
Paciorek and Schervish's kernel has the stretch s = 2 / (ℓᵢ² + ℓⱼ²) and the amplitude aᵢaⱼ s^(d/2),
with a = σ ℓ^(d/2).

The walks reach this code by its address, so only a kernel that needs it has it compiled, and no
walk is compiled twice.
"""

from __future__ import annotations

from hpipe.arrays import Floats, Ints
from hpipe.engine.kernel.contraction import Slopes, add_directions
from hpipe.engine.kernel.covariance import (
    END,
    FIRST,
    KIND,
    LAST,
    LOCAL,
    PAIRED,
    SHAPE,
    SHAPES,
    SLOPE,
    STRETCHES,
    VALUE,
    WRAPS,
    Covariance,
    squared_distances,
)
from hpipe.engine.kernel.strip import (
    AMPLITUDE,
    BY_RANGE,
    BY_SD,
    CODE,
    COFACTOR,
    EACH,
    FOUND,
    READ,
    ROWS,
    SHARED,
    SQUARED,
    STRETCH,
    add_by_pair,
    apply_between,
    read,
)
from hpipe.engine.primitives.lookup import QUEUE
from hpipe.engine.primitives.simd import WIDTH, load, splat, store, total
from hpipe.engine.primitives.strips import new_strip, rounded, square_root
from hpipe.engine.primitives.views import block
from hpipe.jit import compiled, entry

#: Keeps 0 / 0 at zero, where two points coincide.
_TINY = 1e-300


@entry
def fill_chain(
    out: Floats, kernel: Covariance, term: int, rows: Floats, columns: Floats, upper: bool
) -> None:
    """Add a term's block to `out`. The first term sets it."""
    room, n = new_strip(ROWS), out.shape[1]
    for i in range(out.shape[0]):
        for start in range(i & -WIDTH if upper else 0, n, QUEUE):
            count = min(QUEUE, n - start)
            strip = block(room, 0, 0, ROWS, count)
            for j in range(0, count, WIDTH):
                store(strip, AMPLITUDE, j, splat(kernel.variances[term]))
            _evaluate(strip, kernel, term, rows, i, block(columns, 0, start, len(columns), count))
            _multiply(strip, kernel.forms, term, kernel.forms[term, END])
            if kernel.forms[term, KIND]:
                apply_between(strip, COFACTOR, kernel, term)
            for j in range(0, count, WIDTH):
                value = load(strip, COFACTOR, j)
                store(out, i, start + j, value + load(out, i, start + j) if term else value)


@compiled
def _evaluate(
    strip: Floats, kernel: Covariance, term: int, points: Floats, i: int, others: Floats
) -> None:
    """Make each of a term's look-ups, and multiply AMPLITUDE by the points' own."""
    forms, stretched, kind = kernel.forms, False, kernel.forms[term, KIND]
    for j in range(0, strip.shape[1] if kind else 0, WIDTH):
        store(strip, CODE, j, load(others, kind, j) + points[kind, i] * kernel.kinds)
    for one in range(term, forms[term, END]):
        at, scale = SHARED + EACH * (one - term), kernel.scales[one]
        first, last, local = forms[one, FIRST], forms[one, LAST], forms[one, LOCAL]
        wraps = forms[one, WRAPS]
        for j in range(0, strip.shape[1], WIDTH):
            if wraps:
                lag = scale * (load(others, first, j) - points[first, i])
                phase = lag - rounded(lag)
                squared = phase * phase
            else:
                squared = scale * scale * squared_distances(points, i, others, j, first, last)
            if stretched:
                squared *= load(strip, at - EACH + FOUND, j)
            if local:
                stretch = 1.0 / (points[local + 1, i] + load(others, local + 1, j))
                amplitude = points[local, i] * load(others, local, j)
                for _ in range((last - first) >> 1):
                    amplitude *= stretch
                if (last - first) & 1:
                    amplitude *= square_root(stretch)
                store(strip, AMPLITUDE, j, amplitude * load(strip, AMPLITUDE, j))
                store(strip, at + STRETCH, j, stretch)
                squared *= stretch
            store(strip, at + SQUARED, j, squared)
        read(strip, at + FOUND, kernel, one, VALUE, at + SQUARED)
        stretched = forms[one, STRETCHES] > 0


@compiled
def _multiply(strip: Floats, forms: Ints, term: int, but: int) -> None:
    """COFACTOR = AMPLITUDE times the value of every look-up but this one and the stretches."""
    source = AMPLITUDE
    for one in range(term, forms[term, END]):
        if one != but and not forms[one, STRETCHES]:
            found = SHARED + EACH * (one - term) + FOUND
            for j in range(0, strip.shape[1], WIDTH):
                store(strip, COFACTOR, j, load(strip, source, j) * load(strip, found, j))
            source = COFACTOR
    if source == AMPLITUDE:
        for j in range(0, strip.shape[1], WIDTH):
            store(strip, COFACTOR, j, load(strip, AMPLITUDE, j))


@entry
def contract_chain(
    weight: Floats, kernel: Covariance, term: int, points: Floats, out: Slopes
) -> None:
    """Add ½ Σ Ω ∘ ∂k to the sums of a term's look-ups, and to those of the points."""
    room, forms, variance = new_strip(ROWS), kernel.forms, kernel.variances[term]
    for start in range(0, len(weight), QUEUE):
        stop = min(start + QUEUE, len(weight))
        for row in range(SHARED + EACH * (forms[term, END] - term)):
            for j in range(0, stop - start, WIDTH):
                store(room, row, j, splat(0.0))
        for i in range(stop):
            left = max(i, start)
            strip = block(room, 0, left - start, ROWS, stop - left)
            others = block(points, 0, left, len(points), stop - left)
            for j in range(0, stop - left, WIDTH):
                store(strip, AMPLITUDE, j, variance * load(weight, i, left + j))
            if left == i:
                strip[AMPLITUDE, 0] /= 2
            _evaluate(strip, kernel, term, points, i, others)
            if forms[term, KIND]:
                last = forms[term, END] - 1  # which is never a stretch
                _multiply(strip, forms, term, last)
                add_by_pair(out.by_pair[term, 0], strip, SHARED + EACH * (last - term) + FOUND)
                apply_between(strip, AMPLITUDE, kernel, term)
            for one in range(forms[term, END] - 1, term - 1, -1):
                _differentiate(strip, kernel, term, one, out)
                if forms[one, LOCAL]:
                    _add_local(strip, kernel, term, one, points, i, out.local)
                _add_stretches(strip, kernel, one, points, i, others, out.stretches)
        for one in range(term, forms[term, END]):
            at, column = SHARED + EACH * (one - term), forms[one, LOCAL] - len(kernel.metrics)
            for j in range(stop - start if forms[one, LOCAL] else 0):
                point = int(points[len(points) - 1, start + j])
                out.local[point, column] += room[at + BY_SD, j]
                out.local[point, column + 1] += room[at + BY_RANGE, j]


@compiled
def _differentiate(strip: Floats, kernel: Covariance, term: int, one: int, out: Slopes) -> None:
    """Add to a look-up's sums, and leave in READ the derivative in its log distance.

    COFACTOR becomes the derivative in its value. That of a stretch follows from the READ that
    the look-up after it has just left.
    """
    at, count = SHARED + EACH * (one - term), strip.shape[1]
    if kernel.forms[one, STRETCHES]:
        for j in range(0, count, WIDTH):
            store(strip, COFACTOR, j, 0.5 * load(strip, READ, j) / load(strip, at + FOUND, j))
    else:
        _multiply(strip, kernel.forms, term, one)
    if one == term:
        out.variances[term] += _dot(strip, at + FOUND) / kernel.variances[term]
    for shape in range(kernel.forms[one, SHAPES]):
        read(strip, READ, kernel, one, SHAPE + shape, at + SQUARED)
        out.shapes[one, shape] += _dot(strip, READ)
        if kernel.forms[one, PAIRED]:
            add_by_pair(out.by_pair[one, 1 + shape], strip, READ)
    read(strip, READ, kernel, one, SLOPE, at + SQUARED)
    for j in range(0, count, WIDTH):
        store(strip, READ, j, load(strip, READ, j) * load(strip, COFACTOR, j))


@compiled
def _dot(strip: Floats, row: int) -> float:
    """Return the sum of COFACTOR times this row."""
    sums = splat(0.0)
    for j in range(0, strip.shape[1], WIDTH):
        sums += load(strip, COFACTOR, j) * load(strip, row, j)
    return total(sums)  # type: ignore[no-any-return]


@compiled
def _add_local(
    strip: Floats, kernel: Covariance, term: int, one: int, points: Floats, i: int, sums: Floats
) -> None:
    """∂k/∂log σᵢ = k, and ∂k/∂log ℓᵢ = k d/2 - (k d + ∂k/∂log distance) s ℓᵢ²/2.

    The two points' shares s ℓ²/2 add up to one.
    """
    at, local = SHARED + EACH * (one - term), kernel.forms[one, LOCAL]
    d = float(kernel.forms[one, LAST] - kernel.forms[one, FIRST])
    by_sd, by_range = splat(0.0), splat(0.0)
    for j in range(0, strip.shape[1], WIDTH):
        value = load(strip, COFACTOR, j) * load(strip, at + FOUND, j)
        slope = load(strip, READ, j)
        share = points[local + 1, i] * load(strip, at + STRETCH, j)
        own = d / 2 * value - (d * value + slope) * share
        by_sd += value
        by_range += own
        store(strip, at + BY_SD, j, load(strip, at + BY_SD, j) + value)
        store(strip, at + BY_RANGE, j, load(strip, at + BY_RANGE, j) - slope - own)
    point, column = int(points[len(points) - 1, i]), local - len(kernel.metrics)
    sums[point, column] += total(by_sd)
    sums[point, column + 1] += total(by_range)


@compiled
def _add_stretches(
    strip: Floats,
    kernel: Covariance,
    one: int,
    points: Floats,
    i: int,
    others: Floats,
    stretches: Floats,
) -> None:
    """From READ to the derivatives in a look-up's metric. COFACTOR is scratch."""
    first, last = kernel.forms[one, FIRST], kernel.forms[one, LAST]
    trace, directed = splat(0.0), min(stretches.shape[1], last - first) > 1
    for j in range(0, strip.shape[1], WIDTH):
        slope = load(strip, READ, j)
        if directed:
            squared = squared_distances(points, i, others, j, first, last)
            store(strip, COFACTOR, j, slope / (squared + _TINY))
        elif kernel.forms[one, WRAPS]:
            lag = kernel.scales[one] * (load(others, first, j) - points[first, i])
            phase = lag - rounded(lag)
            trace += slope * lag * phase / (phase * phase + _TINY)
        else:
            trace += slope
    stretches[one, 0, 0] += total(trace)
    if directed:
        factors = block(strip, COFACTOR, 0, 1, strip.shape[1])
        add_directions(stretches, one, factors, points, i, others, first, last)
