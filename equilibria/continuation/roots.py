"""Finding steady states from many starts at once, and following a continuum of them to its ends."""

from __future__ import annotations

import numpy as np

from ...models.compiled import Array
from ...ocp.nlp.newton import newton
from .field import FREE, SLACK, Field

_FAR = 1e3  # in scales; an unbounded continuum is cut here
_STEADY = 1e-9  # of its terms: the most that an equation may miss at a steady state


def solve(field: Field, starts: Array, faces: Array, iterations: int = 40) -> tuple[Array, Array]:
    """Newton's method from each start on its face: the points, and which of them are admissible steady states."""
    n, scale = field.n, field.scale[: field.n]
    points = field.pin(starts, faces)
    if not len(points):
        return points, np.zeros(0, bool)
    faces = np.broadcast_to(faces, (len(points), n))
    with np.errstate(all="ignore"):
        rows = np.nan_to_num(np.abs(field.equations(points, faces)[1][..., :n]), posinf=0) @ scale
    rows = np.maximum(rows, 1e-6 * np.median(rows, axis=0))
    rows[rows == 0] = 1

    def rounds(which: Array, steps: int, tolerance: float = 1e-15) -> Array:
        held, face, size = points[which, n:], faces[which], rows[which]

        def residual(y: Array) -> Array:
            return field.equations(np.hstack([y * scale, held]), face)[0] / size

        def jacobian(y: Array) -> Array:
            matrix = field.equations(np.hstack([y * scale, held]), face)[1][..., :n] * scale / size[..., None]
            matrix = np.nan_to_num(matrix, posinf=0, neginf=0)
            # A singular direction is made stiff, so that the step goes to the nearest point of a continuum.
            flat = np.abs(np.linalg.det(matrix)) < 1e-9
            left, singular, right = np.linalg.svd(matrix[flat])
            matrix[flat] = left * np.where(singular < 1e-11, 1e3, singular)[:, None, :] @ right
            return matrix

        root = newton(residual, jacobian, points[which, :n] / scale, tolerance=tolerance, iterations=steps, halvings=6)
        points[which, :n] = root.x * scale
        return root.residual / np.maximum(1, np.abs(root.x).max(axis=1))

    errors = rounds(np.arange(len(points)), min(iterations, 10))
    if iterations > 10 and (late := np.flatnonzero(errors > 1e-15)).size:
        errors[late] = rounds(late, iterations - 10)
    if iterations > 10 and (close := np.flatnonzero(errors < 1e-13)).size:
        # Towards a degenerate root the residual falls long before the error does.
        with np.errstate(all="ignore"):
            local = np.abs(field.equations(points[close], faces[close])[1][..., :n]) @ scale
        rows[close] = np.fmin(rows[close], np.maximum(local, 1e-3 * field.rate * scale))
        rounds(close, 40, 0.0)
    points = field.pin(points, faces)
    with np.errstate(all="ignore"):
        near = np.abs(points[:, :n] / scale).max(axis=1) < 1e9
        # Equations that merely fade away, as 1/x does, have no root where they are small.
        slopes, jacobians = field.equations(points, faces)
        reach = np.abs(jacobians[..., :n]) @ scale
        far = np.abs(points[:, :n] / scale).max(axis=1) > 2
        sharp = ~(np.abs(slopes) > 1e-4 * reach).any(axis=1) & ~(far & ~reach.any(axis=1))
        found = (errors < 1e-13) & near & sharp & (field.margin(points) >= -SLACK)
        if found.any():
            found[found] = field.residuals(points[found]).max(axis=1) <= _STEADY
        return points, found


def scatter(field: Field, count: int, random: np.random.Generator) -> tuple[Array, Array]:
    """Starts and faces: the initial state first, then points of all magnitudes, admissible ones preferred."""
    n, shape = field.n, (6 * count, field.n)
    low, high, scale = field.low[field.kept], field.high[field.kept], field.scale[:n]
    shares = random.random(shape) ** random.choice([1, 1, 2, 6], (6 * count, 1))
    reach = np.where(
        random.random((6 * count, 1)) < 0.5, scale, scale.max() * 10 ** random.uniform(0, 2.5, (6 * count, 1))
    )
    reach = np.where(np.isin(field.kept, np.flatnonzero(field.totals.any(axis=0))), scale, reach)
    origin = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0))
    sign = np.where(np.isfinite(low), 1, np.where(np.isfinite(high), -1, random.choice([-1, 1, 1], shape)))
    starts = np.tile(field.start, (6 * count, 1))
    starts[:, :n] = origin + sign * shares * np.where(np.isfinite(high - low), high - low, reach)
    with np.errstate(all="ignore"):
        starts = starts[np.argsort(~(field.margin(starts) >= 0), kind="stable")[:count]]
    starts[: 1 + count // 20] = field.start
    faces = np.column_stack([random.choice([FREE, *options], count) for options in field.options]).astype(float)
    faces[::4] = FREE
    return starts, faces


def stretch(field: Field, starts: Array, random: np.random.Generator) -> Array:
    """The starts moved far out in the states that nothing bounds, whose first values may say little of their size."""
    low, high = field.low[field.kept], field.high[field.kept]
    unbounded = ~np.isfinite(high - low) & ~np.isin(field.kept, np.flatnonzero(field.totals.any(axis=0)))
    origin = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0))
    moved, states = starts.copy(), starts[:, : field.n]
    far = origin + (states - origin) * 10 ** random.uniform(1, 7, (len(starts), 1))
    moved[:, : field.n] = np.where(unbounded, far, states)
    return moved


def null_space(field: Field, w: Array) -> Array:
    """As rows, the scaled directions in which the Jacobian vanishes."""
    _, singular, rows = np.linalg.svd(np.nan_to_num(field.jacobian(w), posinf=1e30, neginf=-1e30))
    return rows[singular < 1e-7 * field.rate]


def slide(field: Field, w: Array, direction: Array, length: float) -> Array | None:
    """The steady state that lies this far along a scaled direction, if there is one."""
    guess = w.copy()
    guess[: field.n] += length * direction * field.scale[: field.n]
    (point,), (found,) = solve(field, guess[None], field.face_of(guess), 8)
    return point if found and np.linalg.norm((point - guess) / field.scale) <= 0.1 * length else None


def spreads(field: Field, w: Array) -> list[Array]:
    """The directions in which a steady state is one of a continuum; none if it is isolated."""

    def goes_on(way: Array) -> bool:
        # At two lengths, since at one there may be another isolated steady state.
        return all(slide(field, w, way, length) is not None for length in (1e-2, 6e-3))

    return [d for d in null_space(field, w) if goes_on(d) or goes_on(-d)]


def to_end(field: Field, w: Array, direction: Array) -> list[Array]:
    """Steady states along a continuum, from `w` to where it ends, closes or is cut."""
    way, length, growing = [w], 0.02, True
    while length > 2e-13 and len(way) < 500 and (size := np.abs(way[-1] / field.scale).max()) < _FAR:
        point = slide(field, way[-1], direction, length)
        if point is None or field.margin(point) < -1e-13:
            length, growing = length / 2, False
            continue
        if length > 1e-5:
            chord = ((point - way[-1]) / field.scale)[: field.n]
            direction = chord / np.linalg.norm(chord)
        way.append(point)
        if len(way) > 8 and length > 1e-3 and np.linalg.norm((point - w) / field.scale) < length:
            return [*way, w]
        length = min(2 * length, 0.05 * max(1, size)) if growing else length
        growing = True
    return way


def near_line(points: Array, line: Array) -> Array:
    """Which of the points lie on the gently bent curve of which `line` holds samples. All are scaled."""
    chords = np.diff(line, axis=0)
    lengths = np.linalg.norm(chords, axis=1)
    offsets = points[:, None] - line[:-1]
    along = np.clip((offsets * chords).sum(axis=2) / np.maximum(lengths**2, 1e-300), 0, 1)
    gaps = np.linalg.norm(offsets - along[..., None] * chords, axis=2)
    return (gaps <= 0.12 * along * (1 - along) * lengths + 1e-5).any(axis=1)


def first_steady_state(field: Field, seed: int) -> tuple[Array, Array] | None:
    """The isolated steady state that the initial state points to, and its face."""
    face = field.face_of(field.start)

    def best(starts: Array, faces: Array, within: float) -> tuple[Array, Array] | None:
        points, found = solve(field, starts, faces)
        found &= np.isfinite(field.jacobian(points)).all(axis=(1, 2))
        points, faces = points[found], faces[found]
        distances = np.linalg.norm((points - field.start) / field.scale, axis=1)
        elsewhere = (faces != face).sum(axis=1) * (distances > 0.005)
        order = np.lexsort((distances, elsewhere))
        singular = np.linalg.svd(field.jacobian(points), compute_uv=False)[:, -1] < 1e-7 * field.rate
        for tried, k in enumerate(order):
            # Telling a degenerate point from a continuum is slow, so only the nearest few get the chance.
            if distances[k] <= within and not (singular[k] and (tried > 2 or spreads(field, points[k]))):
                return points[k], faces[k]
        return None

    return best(field.start[None], face[None], 0.05) or best(*scatter(field, 300, np.random.default_rng(seed)), np.inf)
