"""A window with straight edges in the plane. Its geometry is shapely's, which is imported on first use."""

import math
import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np
import torch
from torch import Tensor
from typing_extensions import TypeAliasType

from torchdpp.aliases import ArrayLike
from torchdpp.errors import InputError, extra_module
from torchdpp.numerics.devices import device_entry
from torchdpp.numerics.frames import in_degrees
from torchdpp.numerics.inputs import as_real
from torchdpp.numerics.quiet import warn_caller
from torchdpp.windows.base import Window, as_array
from torchdpp.windows.box import BoxWindow
from torchdpp.windows.cells import Cells, ExactWindow
from torchdpp.windows.pieces import Pieces, gauss_rules, merged, nodes_for
from torchdpp.windows.shapes import Outline, Overlap

# The most vertices in a piece that is cut into trapezoids; with more, those would be long slivers.
_MOST_VERTICES = 32
# The set covariance is exact for so few edges, or up to this many shifts times edges. Beyond both, it is from so many
# pixels to a side.
_FEW_EDGES, _MOST_EXACT, _PIXELS = 128, 4_000_000, 1024


class Geometry(Protocol):
    """A shapely geometry, a GeoDataFrame, or anything else that can describe itself as GeoJSON."""

    @property
    def __geo_interface__(self) -> Mapping[str, Any]: ...


PolygonLike = TypeAliasType("PolygonLike", ArrayLike | Geometry | Mapping[str, Any])
"""A polygon: its vertices of shape (k, 2), a list of such for several parts, a shapely geometry, or GeoJSON."""


def geometry_library() -> Any:
    return extra_module("shapely", "geo", "a polygon for a window")


def is_geometry(value: Any) -> bool:
    """Whether it is a shapely geometry, GeoJSON, or something that gives GeoJSON."""
    if isinstance(value, Mapping):
        return "type" in value and any(key in value for key in ("coordinates", "geometry", "geometries", "features"))
    return hasattr(value, "__geo_interface__")


@device_entry
class PolygonWindow(ExactWindow):
    """A window in the plane with straight edges. It may have holes and several parts, and needs the `geo` extra.

    Coordinates are taken as planar. A GeoDataFrame in longitude and latitude gets a warning: project it first.

    Args:
        outer: The vertices, of shape (k, 2), in order along the edge and in either direction. For several parts, give
            a list of such arrays; parts that touch or overlap are joined. You can also give a shapely geometry,
            GeoJSON as a dict, or anything with `__geo_interface__`.
        holes: A list with the vertices (k, 2) of each hole. By default there are none but those of the geometry.

    Attributes:
        geometry: The window as a shapely geometry.
        bounds: The bounding box, as a (lower, upper) pair for each axis.

    Raises:
        InputError: If the polygon has no area or crosses itself, if a hole does not lie inside it, or if shapely is not
            installed.

    Examples:
        >>> td.PolygonWindow([(0, 0), (4, 0), (0, 4)], holes=[[(1, 1), (2, 1), (1, 2)]]).volume
        7.5
    """

    kind = "polygon"

    def __init__(self, outer: PolygonLike, holes: PolygonLike | None = ()) -> None:
        shapely = geometry_library()
        if in_degrees(outer):
            warn_caller(
                "the window's longitudes and latitudes are taken as plane coordinates, which distorts distances; "
                "project it and the points with to_crs"
            )
        parts = _parts_of(outer) if is_geometry(outer) else [[ring] for ring in _listed(outer)]
        if not parts:
            raise InputError("the polygon has no area: it is empty")
        shapes = [
            _checked(rings, "the polygon" if len(parts) == 1 else f"part {index} of the polygon")
            for index, rings in enumerate(parts)
        ]
        for index, ring in enumerate(_listed(() if holes is None else holes)):
            hole = _checked([ring], f"hole {index}")
            # It belongs to the smallest part around it, and leaves an island in it standing.
            around = [own for own, shape in enumerate(shapes) if shape.covers(hole) and shape.area > hole.area]
            if not around:
                raise InputError(f"hole {index} does not lie inside the polygon, clear of the other holes")
            own = min(around, key=lambda own: shapes[own].area)
            shapes[own] = shapes[own].difference(hole)
        whole = shapely.orient_polygons(shapely.normalize(shapely.union_all(shapes)))
        _require_area(whole, "the polygon")
        self.geometry = whole
        self.bounds = (whole.bounds[::2], whole.bounds[1::2])
        # About the center, so that map coordinates lose no digits.
        self._local = shapely.transform(whole, lambda vertices: vertices - self.center)
        shapely.prepare([self.geometry, self._local])

    @cached_property
    def is_box(self) -> bool:
        return bool(self.geometry.equals(self.geometry.envelope))

    @cached_property
    def volume(self) -> float:
        """The polygon's area, without its holes."""
        return float(self._local.area)

    def contains(self, points: ArrayLike) -> Tensor:
        shapely, (points, slack) = geometry_library(), self._with_slack(points)
        places = points.detach().cpu().numpy()
        inside, reach = shapely.intersects_xy(self.geometry, places), float(np.linalg.norm(slack))
        if not inside.all():
            # The prepared margin is far quicker to ask than the distance.
            near = ~inside & (shapely.intersects_xy(self._margin, places) | (reach > 1e-4 * max(self.sides)))
            inside[near] = shapely.dwithin(self.geometry, shapely.points(places[near]), reach)
        return torch.from_numpy(inside).to(points.device)

    @cached_property
    def _margin(self) -> Any:
        step = 1e-4 * max(self.sides)
        margin = self.geometry.simplify(step).buffer(4 * step, quad_segs=2)
        geometry_library().prepare(margin)
        return margin

    def covers(self, other: Window) -> bool:
        if other.dim != 2:
            return False
        if (shape := geometry_of(other)) is None:
            return super().covers(other)
        slack = float(np.linalg.norm(self._with_slack(np.empty((0, 2)))[1]))
        return bool(self.geometry.covers(shape) or shape.difference(self.geometry).area <= slack * shape.length)

    def outline(self) -> list[Tensor]:
        return [torch.tensor(ring, dtype=torch.float64) for part in self.settings()["parts"] for ring in part]

    @cached_property
    def _trapezoids(self) -> np.ndarray:
        """Offsets (t, 3, 2): the left and right ends of x, of the lower edge's y, and of the upper edge's."""
        shapely = geometry_library()
        shapes, found = shapely.get_parts(self._local), []
        for depth in range(64, -1, -1):
            is_small = (shapely.get_num_coordinates(shapes) <= _MOST_VERTICES) | (depth == 0)
            found += [_trapezoids(_segments(shape)[0]) for shape in shapes[is_small]]
            if is_small.all():
                break
            boxes = shapely.bounds(shapes := shapes[~is_small])
            halves = _halved(boxes, (boxes[:, :2] + boxes[:, 2:]) / 2, (boxes[:, 2:] - boxes[:, :2]) / self.sides)
            shapes, _ = _clipped(np.tile(shapes, 2), halves)
        return np.concatenate(found)

    def rule(self, counts: Sequence[int]) -> tuple[Tensor, Tensor]:
        ends, density = self._trapezoids, np.array(counts) / self.sides
        steps = ends[..., 1] - ends[..., 0]
        which, nodes, weights = gauss_rules(nodes_for(steps[:, 0] * density[0] + abs(steps[:, 1:]).max(1) * density[1]))
        x, lower, upper = (ends[which, :, 0] + nodes[:, None] * steps[which]).T
        heights = (upper - lower).clip(0)
        column, nodes, own = gauss_rules(nodes_for(heights * density[1]))
        weights = (weights * steps[which, 0] * heights)[column] * own
        points = np.stack([x[column], lower[column] + nodes * heights[column]], axis=1) + self.center
        return torch.from_numpy(points[weights > 0]), torch.from_numpy(weights[weights > 0])

    def _uniform(self, count: int, rng: np.random.Generator) -> Tensor:
        # Each trapezoid is two triangles, with one of its upright sides each.
        ends = np.concatenate([self._trapezoids, self._trapezoids[..., ::-1]])
        areas = abs(ends[:, 0, 1] - ends[:, 0, 0]) * (ends[:, 2, 0] - ends[:, 1, 0]).clip(0)
        ends = ends[rng.choice(len(ends), count, p=areas / areas.sum())]
        across, up = 1 - np.sqrt(rng.random(count)), rng.random(count)
        x, lower, upper = (ends[..., 0] + across[:, None] * (ends[..., 1] - ends[..., 0])).T
        # The triangle of the left side lies along the lower edge, and the other along the upper.
        depth = up * (1 - across) * (ends[:, 2, 0] - ends[:, 1, 0])
        y = np.where(ends[:, 0, 0] < ends[:, 0, 1], lower + depth, upper - depth)
        return torch.from_numpy(np.stack([x, y], axis=1) + self.center)

    def pieces(self, grids: Sequence[Sequence[np.ndarray]]) -> Pieces:
        shapely, (x, y) = geometry_library(), merged(self.bounds, *grids)
        whole, segments, owners = np.zeros((len(x) - 1, len(y) - 1), dtype=bool), [], []
        # Blocks of cells are halved until each is full, empty or a single cell.
        shapes = shapely.get_parts(self._local)
        blocks = np.tile([0, 0, *whole.shape], (len(shapes), 1))
        while len(shapes):
            areas = (x[blocks[:, 2]] - x[blocks[:, 0]]) * (y[blocks[:, 3]] - y[blocks[:, 1]])
            is_full = shapely.area(shapes) >= (1 - 1e-14) * areas
            for left, bottom, right, top in blocks[is_full]:
                whole[left:right, bottom:top] = True
            is_cut = ~is_full & (blocks[:, 2:] - blocks[:, :2] == 1).all(axis=1)
            edges, which = _segments(shapes[is_cut])
            segments.append(edges)
            owners.append(np.ravel_multi_index(blocks[is_cut, :2].T, whole.shape)[which])
            shapes, blocks = shapes[~is_full & ~is_cut], blocks[~is_full & ~is_cut]
            blocks = _halved(blocks, (blocks[:, :2] + blocks[:, 2:]) // 2, blocks[:, 2:] - blocks[:, :2])
            boxes = np.stack([line[ends] for line, ends in zip((x, y, x, y), blocks.T, strict=True)], axis=1)
            shapes, which = _clipped(np.tile(shapes, 2), boxes)
            # A line of the grid that an edge follows, but for rounding, leaves a sliver beyond it.
            is_real = shapely.area(shapes) > 4 * np.spacing(np.abs(self.bounds).max()) * shapely.length(shapes)
            shapes, blocks = shapes[is_real], blocks[which[is_real]]
        return Pieces([x, y], whole, np.concatenate(segments), np.concatenate(owners))

    @cached_property
    def _shape(self) -> Outline:
        return Outline(_segments(self._local)[0])

    def _set_covariance(self, shifts: Tensor) -> Tensor:
        if (edges := len(self._shape.segments)) <= _FEW_EDGES or edges * shifts.numel() <= 2 * _MOST_EXACT:
            return super()._set_covariance(shifts)
        steps = as_array(shifts).reshape(-1, 2)
        # Pixels blur the peak at zero. A shift loses at most what the edges sweep, and a short one just that.
        least = self.volume - self._shape.swept_area(steps)
        return shifts.new_tensor(np.maximum(self._overlap(steps), least)).view(shifts.shape[:-1])

    @cached_property
    def _overlap(self) -> Overlap:
        pixel = np.array(self.sides) / _PIXELS
        cells = Cells(self, [[np.linspace(*pair, _PIXELS + 1) for pair in self.bounds]])
        return Overlap(cells.volumes / pixel.prod(), pixel)

    def settings(self) -> dict[str, Any]:
        shapely = geometry_library()
        parts = map(shapely.get_rings, shapely.get_parts(self.geometry))
        return {"parts": [[shapely.get_coordinates(ring)[:-1].tolist() for ring in rings] for rings in parts]}

    @classmethod
    def from_settings(cls, settings: dict[str, Any], state: Mapping[str, Any]) -> Self:
        return cls({"type": "MultiPolygon", "coordinates": settings["parts"]})

    @property
    def __geo_interface__(self) -> dict[str, Any]:
        return self.geometry.__geo_interface__

    def place_of(self, point: Tensor) -> str:
        shapely = geometry_library()
        place, rims = shapely.Point(point.tolist()), shapely.get_exterior_ring(shapely.get_parts(self.geometry))
        where = "in a hole of" if shapely.intersects(shapely.polygons(rims), place).any() else "outside"
        return f"{where} the window {self}, {self.geometry.distance(place):.3g} from its edge"

    def __str__(self) -> str:
        if self.is_box:
            return super().__str__()
        parts = self.settings()["parts"]
        vertices, holes = sum(len(ring) for rings in parts for ring in rings), sum(map(len, parts)) - len(parts)
        counts = [f"{vertices} vertices", *[f"{len(parts)} parts"] * (len(parts) > 1)]
        counts += [f"{holes} hole{'s' * (holes > 1)}"] * (holes > 0) + [f"area {self.volume:.6g}"]
        return f"polygon ({', '.join(counts)}) in {BoxWindow(self.bounds)}"


def geometry_of(window: Window) -> Any:
    """A window in the plane as a shapely geometry, or None if its edge is not known exactly."""
    shapely, (lines, whole, segments, _, is_exact) = geometry_library(), window.pieces([])
    if len(segments):
        return shapely.geometry.shape(window)
    if not is_exact:
        return None
    # The runs of whole cells up each column.
    columns, rows = np.diff(np.pad(whole, [(0, 0), (1, 1)]), axis=1).nonzero()
    x, y = (np.r_[a, line[1:-1] + (a + b) / 2, b] for line, (a, b) in zip(lines, window.bounds, strict=True))
    return shapely.union_all(shapely.box(x[columns[::2]], y[rows[::2]], x[columns[::2] + 1], y[rows[1::2]])).simplify(0)


def _listed(rings: Any) -> list[Any]:
    """A list of rings, from that or from a single one."""
    try:
        is_list = not hasattr(rings, "columns") and (not len(rings) or np.ndim(rings[0]) != 1 or is_geometry(rings[0]))
        return list(rings) if is_list else [rings]
    except (TypeError, ValueError, KeyError):
        return [rings]


def _parts_of(value: Any) -> list[list[Any]]:
    """The rings of each part of a geometry, the outer one first. Heights are dropped."""
    shape = getattr(value, "__geo_interface__", value)
    try:
        kind = shape["type"]
        if kind in ("Polygon", "MultiPolygon"):
            parts = [shape["coordinates"]] if kind == "Polygon" else shape["coordinates"]
            return [[[list(vertex)[:2] for vertex in ring] for ring in rings] for rings in parts if len(rings)]
        if kind in ("Feature", "FeatureCollection", "GeometryCollection"):
            members = [shape["geometry"]] if kind == "Feature" else shape.get("features", shape.get("geometries"))
            return [part for member in members if member is not None for part in _parts_of(member)]
    except (KeyError, TypeError) as error:
        raise InputError(f"the window's geometry is not valid GeoJSON ({type(error).__name__}: {error})") from error
    raise InputError(f"a window must be a Polygon or a MultiPolygon; a {kind} has no area")


def _checked(rings: Sequence[Any], name: str) -> Any:
    """The shapely polygon with this outer ring and these holes."""
    shapely = geometry_library()
    if is_geometry(rings[0]):
        return shapely.union_all([_checked(part, name) for part in _parts_of(rings[0])])
    outer, *holes = arrays = [as_real(ring, f"the vertices of {name}").detach().cpu().numpy() for ring in rings]
    for ring in arrays:
        if ring.ndim != 2 or ring.shape[1] != 2:
            raise InputError(f"the vertices of {name} must have shape (k, 2), not {ring.shape}")
        if len(np.unique(ring, axis=0)) < 3:
            raise InputError(f"{name} has no area: a ring of it has fewer than 3 distinct vertices")
    shape = shapely.Polygon(outer, holes)
    if not shape.is_valid:
        _require_area(shape.convex_hull, name)
        # A ring that only touches itself, as in a shapefile, keeps its area when it is mended.
        mended = shapely.make_valid(shape, method="structure", keep_collapsed=False)
        if shapely.is_valid_reason(shape).startswith("Ring Self") and math.isclose(mended.area, shape.area):
            return mended
        reason, *place = re.split(r"[\[\]]", shapely.is_valid_reason(shape))
        at = f" at ({place[0].replace(' ', ', ')})" if place else ""
        if "self-intersection" in reason.lower():
            raise InputError(f"{name} crosses itself{at}; list its vertices in order along its edge")
        raise InputError(f"{name} is not valid{at}: {reason.lower()}")
    return shape


def _require_area(shape: Any, name: str) -> None:
    if shape.area <= 4 * np.spacing(np.abs(shape.bounds).max()) * shape.length:
        raise InputError(f"{name} has no area: its vertices lie on one line")


def _halved(boxes: np.ndarray, middles: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Boxes (n, 4), cut across their longer sides: all lower halves, then all upper ones."""
    lower, upper, rows, axes = boxes.copy(), boxes.copy(), np.arange(len(boxes)), lengths.argmax(axis=1)
    lower[rows, axes + 2] = upper[rows, axes] = middles[rows, axes]
    return np.concatenate([lower, upper])


def _clipped(shapes: np.ndarray, boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The polygons that are left of each shape in its box, and whose each is."""
    shapely = geometry_library()
    parts, which = shapely.get_parts(shapely.intersection(shapes, shapely.box(*boxes.T)), return_index=True)
    return parts[shapely.area(parts) > 0], which[shapely.area(parts) > 0]


def _segments(shapes: Any) -> tuple[np.ndarray, np.ndarray]:
    """The edges (s, 2, 2), with the inside on their left, and the polygon of each."""
    shapely = geometry_library()
    rings, owners = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(shapes)), return_index=True)
    vertices, ring = shapely.get_coordinates(rings, return_index=True)
    (starts,) = (ring[1:] == ring[:-1]).nonzero()
    return np.stack([vertices[starts], vertices[starts + 1]], axis=1), owners[ring[starts]]


def _trapezoids(segments: np.ndarray) -> np.ndarray:
    """Between neighboring vertices' x, the edges alternate from below: one enters the polygon, the next leaves it."""
    cuts, (x, y) = np.unique(segments[..., 0]), segments.transpose(2, 0, 1)
    slab, edge = ((x.min(axis=1) <= cuts[:-1, None]) & (x.max(axis=1) >= cuts[1:, None])).nonzero()
    ends = np.stack([cuts[slab], cuts[slab + 1]], axis=1)
    heights = y[edge, :1] + (ends - x[edge, :1]) / np.diff(x[edge]) * np.diff(y[edge])
    order = np.lexsort((heights.sum(axis=1), slab))
    return np.stack([ends[order[::2]], heights[order[::2]], heights[order[1::2]]], axis=1)
