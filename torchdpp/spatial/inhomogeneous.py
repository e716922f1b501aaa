"""Inhomogeneous DPPs, by thinning and mapping others (Lavancier, Møller and Rubak, Propositions 2.3 and 2.4)."""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from torchdpp.aliases import ArrayLike
from torchdpp.errors import InputError
from torchdpp.numerics.inputs import as_points, as_real
from torchdpp.numerics.quadrature import product_points
from torchdpp.point_process.model import Simulator
from torchdpp.sampling.randomness import numpy_generator
from torchdpp.spatial.conditional import palm_kernel
from torchdpp.spatial.inputs import PointFunction, Sampler, Torus
from torchdpp.windows import BoxWindow, Window, WindowLike, as_window

# Nodes along each edge of a window's faces, by dimension, when the window is mapped back.
_FACE_NODES = {1: 1, 2: 1025, 3: 65}


class SpatialDPP(Simulator):
    """A DPP that is given by its kernel, stationary or not. It can be thinned, moved and conditioned on points."""

    dim: int
    window: Window | None = None
    """The window that the model was fitted in, or None. It is the default window of the model's methods."""

    @abstractmethod
    def _intensity_at(self, points: Tensor) -> Tensor:
        """The intensity at checked points (n, d), or one value for all."""

    @abstractmethod
    def _kernel_matrix(self, x: Tensor, y: Tensor) -> Tensor:
        """The kernel between checked points (n, d) and (m, d)."""

    @abstractmethod
    def sample_points(
        self,
        n: int,
        window: WindowLike | None,
        method: Torus = "periodic",
        generator: torch.Generator | None = None,
        **options: Any,
    ) -> list[Tensor]:
        """``n`` independent patterns in a window."""

    def simulate(
        self,
        n: int,
        window: WindowLike | None = None,
        generator: torch.Generator | None = None,
        *,
        method: Torus = "padded",
        margin: float | None = None,
        tolerance: float = 1e-6,
        sampler: Sampler = "auto",
        **options: WindowLike,
    ) -> list[Tensor]:
        """Draw patterns that do not wrap around the window's edges.

        This is `sample_points` with "padded" as the default method. Envelopes and the test of fit call it.

        Args:
            n: How many independent patterns.
            window: Where to draw them. By default, the model's own window.
            generator: The source of randomness. By default, PyTorch's global one.
            method: "padded", "periodic" or "border", as for `sample_points`.
            margin: Make the torus exactly this much longer than the window's bounding box on each axis, whatever the
                method. With 0, a stationary model follows its periodic likelihood. By default the method decides.
            tolerance: The total variation allowed between the law of a pattern and the model, if the pattern is drawn
                by births and deaths. Draws from the spectrum are exact on the torus.
            sampler: "spectral" takes time cubic in the number of points, and "birth_death" about linear time. "auto"
                takes the quicker one.
            **options: Only a transformed model takes a further keyword: `source`, a box to simulate its base in.

        Returns:
            A list of `n` float64 tensors of shape (k, d). Each pattern has its own k, which may be 0.

        Raises:
            InputError: There is no window, or an option is invalid.
            GapError: `sampler="birth_death"` cannot meet the tolerance.
            MemoryLimitError: The spectrum does not fit under `td.memory_limit`, and births and deaths cannot serve
                either, because α is too near its limit or the kernel's tail is too heavy.

        Examples:
            >>> first, second = td.spatial.GaussianDPP(50, 0.05).simulate(2, [(0, 1), (0, 1)])
            >>> first.shape[1]
            2
        """
        return self.sample_points(
            n,
            window,
            method=method,
            generator=generator,
            margin=margin,
            tolerance=tolerance,
            sampler=sampler,
            **options,
        )

    def checked_window(self, window: Any = None) -> Window:
        if window is None and self.window is None:
            raise InputError(f"this model has no window from a fit, so give the window, such as {[(0, 1)] * self.dim}")
        return as_window(self.window if window is None else window, self.dim)

    def _points(self, value: Any, name: str) -> Tensor:
        """Checked points, on the device of the parameters."""
        points = as_points(value, name, self.dim)
        return points.to(next(self.parameters(), points).device)

    def intensity_at(self, points: ArrayLike) -> Tensor:
        """The mean number of points in a unit of volume, at each of the (n, d) points."""
        points = self._points(points, "points")
        return self._intensity_at(points).expand(len(points))

    def palm_kernel(self, given: ArrayLike, x: ArrayLike, y: ArrayLike | None = None) -> Tensor:
        """The kernel of the other points, given that the process has points at certain places G.

        The other points form a DPP too, the reduced Palm process. Its kernel is C(x, y) − C(x, G) C(G, G)⁻¹ C(G, y),
        and the diagonal of that is its intensity. To condition on a whole pattern, use `papangelou`.

        Args:
            given: G: one point (d,), or several (k, d).
            x: Points (n, d).
            y: Points (m, d). By default, `x`.

        Returns:
            A matrix (n, m), with gradients to the model's parameters.

        Raises:
            InputError: The process cannot have points at all of `given`, for example because two are the same.

        Examples:
            >>> kernel = td.spatial.GaussianDPP(100, 0.05).palm_kernel([0, 0], [[0.01, 0], [0.5, 0]])
            >>> kernel.diagonal().round().tolist()  # few other points come near the given one
            [8.0, 100.0]
        """
        return palm_kernel(self._kernel_matrix, self.dim, given, x, y, next(self.parameters(), torch.empty(0)).device)

    def thinned(self, retention: float | Tensor | PointFunction) -> "ThinnedDPP":
        """The process that keeps each point independently, with a probability p(x).

        The result is a DPP with the kernel √p(x) C(x, y) √p(y), and with the same pair correlation as this model.

        Args:
            retention: p: a number between 0 and 1, or a function from float64 points (n, d) to n probabilities or
                booleans.

        Returns:
            A module with `sample_points`, `simulate`, `intensity(points)`, `kernel(x, y)`, `palm_kernel`, `thinned`
            and `transformed`. It has no likelihood; for that, use `with_trend`.

        Raises:
            InputError: A probability is not between 0 and 1. A function's values are checked when it is called.

        Examples:
            >>> sloped = td.spatial.GaussianDPP(200, 0.03).thinned(lambda points: points[:, 0])
            >>> sloped.intensity([[0.25, 0.5]]).tolist()
            [50.0]
        """
        return ThinnedDPP(self, retention)

    def transformed(
        self, mapping: PointFunction, inverse: PointFunction, *, jacobian: PointFunction | None = None
    ) -> "TransformedDPP":
        """The process whose points are moved by a smooth, invertible map T.

        The result is a DPP with the kernel √J(x) C(T⁻¹x, T⁻¹y) √J(y), where J is the absolute value of the Jacobian
        determinant of T⁻¹.

        Args:
            mapping: T, a function from float64 points (n, d) to points (n, d) that maps each row on its own.
            inverse: T⁻¹, the way back.
            jacobian: A function from points (n, d) to the Jacobian determinant (n,) of `inverse`. By default autograd
                finds it, so you need this only if `inverse` is not written in PyTorch.

        Returns:
            A module with the same methods as that of `thinned`. It takes points and windows in the new coordinates.

        Raises:
            InputError: An argument is not a function. The new model's methods also refuse an `inverse` that does not
                undo `mapping`.

        Examples:
            >>> stretched = td.spatial.GaussianDPP(100, 0.05).transformed(lambda x: 2 * x, lambda x: x / 2)
            >>> stretched.intensity([[0.0, 0.0]]).tolist()
            [25.0]
        """
        return TransformedDPP(self, mapping, inverse, jacobian=jacobian)


class InhomogeneousDPP(SpatialDPP):
    """A DPP made from ``base`` by ``thinned`` or ``transformed``. Gradients flow to the parameters of the base."""

    def __init__(self, base: SpatialDPP) -> None:
        super().__init__()
        self.base, self.dim = base, base.dim

    @abstractmethod
    def _pull_back(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Where the points lie in the base process, and the factors by which its intensity is changed there."""

    def intensity(self, points: ArrayLike) -> Tensor:
        """The mean number of points in a unit of volume, at each of these places.

        Args:
            points: Places (n, d).

        Returns:
            Values (n,), with gradients. A `TrendDPP` has the intensity 0 outside its window.

        Raises:
            InputError: The points have the wrong shape, or are not finite.

        Examples:
            >>> model = td.spatial.GaussianDPP(100, 0.03).with_trend([(0, 1), (0, 1)], ["x"], {"x": 2.0})
            >>> model.intensity([[0.1, 0.5], [0.9, 0.5]]).round().tolist()
            [38.0, 189.0]
        """
        origins, factors = self._pull_back(self._points(points, "points"))
        return factors * self.base._intensity_at(origins)

    def kernel(self, x: ArrayLike, y: ArrayLike | None = None) -> Tensor:
        """The kernel between two sets of points.

        Args:
            x: Points (n, d).
            y: Points (m, d). By default, `x`.

        Returns:
            A matrix (n, m), with gradients. Between a point and itself, the kernel is the intensity.

        Raises:
            InputError: The points have the wrong shape, or are not finite.

        Examples:
            >>> model = td.spatial.GaussianDPP(100, 0.03).with_trend([(0, 1), (0, 1)], ["x"], {"x": 2.0})
            >>> model.kernel([[0.1, 0.5], [0.9, 0.5]]).round().tolist()
            [[38.0, 0.0], [0.0, 189.0]]
        """
        rows, row_factors = self._pull_back(self._points(x, "x"))
        columns, column_factors = (rows, row_factors) if y is None else self._pull_back(self._points(y, "y"))
        return safe_root(row_factors)[:, None] * self.base._kernel_matrix(rows, columns) * safe_root(column_factors)

    def _intensity_at(self, points: Tensor) -> Tensor:
        return self.intensity(points)

    def _kernel_matrix(self, x: Tensor, y: Tensor) -> Tensor:
        return self.kernel(x, y)


class ThinnedDPP(InhomogeneousDPP):
    """What `thinned` returns: the DPP that keeps each point of `base` with the probability `retention`."""

    def __init__(self, base: SpatialDPP, retention: float | Tensor | PointFunction) -> None:
        super().__init__(base)
        self.retention = retention
        if not callable(retention):
            if as_real(retention, "retention").numel() != 1:
                raise InputError("retention must be one probability, or a function from points (n, d) to n of them")
            self._pull_back(torch.zeros(1, self.dim, dtype=torch.float64))

    def _pull_back(self, points: Tensor) -> tuple[Tensor, Tensor]:
        chances = _each(self.retention, points, "retention")
        if (bad := (chances < 0) | (chances > 1)).any():
            where = f" at {points[bad][0].tolist()}" if callable(self.retention) else ""
            raise InputError(f"retention must lie between 0 and 1, but is {chances[bad][0].item():.12g}{where}")
        return points, chances

    @property
    def window(self) -> Window | None:  # type: ignore[override]
        """The window that the base was fitted in, if it was. Thinning moves no point, so it is the default here too."""
        return self.base.window

    @torch.no_grad()
    def sample_points(
        self,
        n: int,
        window: WindowLike | None = None,
        method: Torus = "periodic",
        generator: torch.Generator | None = None,
        **options: Any,
    ) -> list[Tensor]:
        """``n`` independent patterns in a window. The method and options are those of the stationary model."""
        patterns = self.base.sample_points(n, window, method, generator, **options)
        if not patterns:
            return []
        points, chances = self._pull_back(torch.cat(patterns))
        uniform = torch.from_numpy(numpy_generator(generator).random(len(points))).to(chances)
        return _split(points, uniform < chances, patterns)


class TransformedDPP(InhomogeneousDPP):
    """What `transformed` returns: the DPP whose points are those of `base`, moved by `mapping`."""

    def __init__(
        self,
        base: SpatialDPP,
        mapping: PointFunction,
        inverse: PointFunction,
        *,
        jacobian: PointFunction | None = None,
    ) -> None:
        super().__init__(base)
        for name, function in {"mapping": mapping, "inverse": inverse, "jacobian": jacobian}.items():
            if not callable(function) and (function is not None or name != "jacobian"):
                raise InputError(f"{name} must be a function of points (n, d), not {type(function).__name__}")
        self.mapping, self.inverse, self.jacobian = mapping, inverse, jacobian

    def _pull_back(self, points: Tensor) -> tuple[Tensor, Tensor]:
        origins = _mapped(self.inverse, points, "inverse")
        self._require_inverse(points, origins)
        if self.jacobian is None and len(points):
            return origins, _jacobian(self.inverse, points).abs()
        return origins, _each(self.jacobian, points, "jacobian").abs()

    @torch.no_grad()
    def sample_points(
        self,
        n: int,
        window: WindowLike | None,
        method: Torus = "periodic",
        generator: torch.Generator | None = None,
        *,
        source: WindowLike | None = None,
        **options: Any,
    ) -> list[Tensor]:
        """``n`` independent patterns in a window of the new space.

        The base is simulated in a box around all that maps into the window, or else in the box ``source``. With
        that, the window may be None, to keep every mapped point.
        """
        if window is None and source is None:
            raise InputError("give a window in the new coordinates, or source=, a box to simulate the base in")
        box = None if window is None else self.checked_window(window)
        source = self._source(BoxWindow(box.bounds)) if source is None and box is not None else source
        patterns = self.base.sample_points(n, source, method, generator, **options)
        if not patterns:
            return []
        points = _mapped(self.mapping, torch.cat(patterns), "mapping")
        inside = points.new_ones(len(points), dtype=torch.bool) if box is None else box.contains(points)
        return _split(points, inside, patterns)

    def _source(self, window: BoxWindow) -> BoxWindow:
        """A box around the window's preimage. A continuous bijection takes the faces to the preimage's boundary."""
        nodes, lowest, highest = _FACE_NODES[self.dim], [], []
        axes = [torch.linspace(*pair, nodes, dtype=torch.float64) for pair in window.bounds]
        shape = [nodes] * (self.dim - 1)
        ends = [(axis, axes[0].new_tensor([end])) for axis, pair in enumerate(window.bounds) for end in pair]
        faces = torch.cat([product_points([*axes[:axis], end, *axes[axis + 1 :]]) for axis, end in ends])
        try:
            origins = _mapped(self.inverse, faces, "inverse")
        except InputError as error:
            advice = "choose a window inside the mapping's range, or give source=, a box to simulate the base in"
            raise InputError(f"{error} on the edge of the window; {advice}") from error
        self._require_inverse(faces, origins)
        for face in origins.reshape(2 * self.dim, *shape, self.dim):
            # Between nodes, a smooth face bulges by about an eighth of its second differences.
            bulge = sum(face.diff(n=2, dim=axis).abs().reshape(-1, self.dim).amax(0) for axis in range(self.dim - 1))
            lowest.append(face.reshape(-1, self.dim).amin(0) - bulge)
            highest.append(face.reshape(-1, self.dim).amax(0) + bulge)
        return BoxWindow(torch.stack([torch.stack(lowest).amin(0), torch.stack(highest).amax(0)], dim=1))

    @torch.no_grad()
    def _require_inverse(self, points: Tensor, origins: Tensor) -> None:
        """The allowance leaves room for functions that work in float32."""
        if not len(points):
            return
        returned = _mapped(self.mapping, origins, "mapping")
        allowance = 1e-4 * points.abs().max() + 1e-6 * origins.abs().max() + 1e-12
        if (bad := ((returned - points).abs() > allowance).any(dim=1)).any():
            raise InputError(
                f"inverse does not undo mapping: mapping(inverse(x)) is {returned[bad][0].tolist()} "
                f"at x = {points[bad][0].tolist()}"
            )


def safe_root(values: Tensor) -> Tensor:
    """A square root whose slope at zero is 0, not NaN in the gradient of everything upstream."""
    return torch.where(values > 0, values, 1.0).sqrt() * (values > 0)


def _each(function: Any, points: Tensor, name: str) -> Tensor:
    """One number for each point, from a function or a constant. A function is not troubled with no points."""
    if not len(points):
        return points.new_empty(0)
    values = function(points.clone()) if callable(function) else function
    # A mask is a retention of 0 or 1.
    if "bool" in str(getattr(values, "dtype", "")):
        values = values * 1.0
    values = as_real(values, name).to(points.device)
    if values.shape not in ((), (1,), (len(points),), (len(points), 1)):
        raise InputError(f"{name} must give one number for each of {len(points)} points, not {tuple(values.shape)}")
    return values.reshape(-1).expand(len(points))


def _mapped(function: PointFunction, points: Tensor, name: str) -> Tensor:
    if not len(points):
        return points
    # A copy, since the function may work in place.
    moved = as_points(function(points.clone()), f"what {name} returns", points.shape[1]).to(points.device)
    if len(moved) != len(points):
        raise InputError(f"{name} must return one point for each of {len(points)}, not {len(moved)}")
    return moved


def _jacobian(function: PointFunction, points: Tensor) -> Tensor:
    """The Jacobian determinant at each point. Rows are mapped on their own, so one pass gives an axis for all."""
    keep_graph = torch.is_grad_enabled()
    advice = "write it with PyTorch's operations, or give its Jacobian determinant as jacobian="
    with torch.inference_mode(False), torch.enable_grad():
        inputs = points if points.requires_grad else points.clone().requires_grad_()
        try:
            moved = _mapped(function, inputs, "inverse")
            rows = [
                torch.autograd.grad(column.sum(), inputs, retain_graph=True, create_graph=keep_graph)[0]
                for column in moved.unbind(1)
            ]
        except RuntimeError as error:
            raise InputError(f"inverse cannot be differentiated; {advice}") from error
    return as_real(torch.linalg.det(torch.stack(rows, dim=1)), "the Jacobian determinant of inverse")


def _split(points: Tensor, kept: Tensor, patterns: list[Tensor]) -> list[Tensor]:
    sizes = [len(pattern) for pattern in patterns]
    return [part[mask] for part, mask in zip(points.split(sizes), kept.split(sizes), strict=True)]
