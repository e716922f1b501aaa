"""Windows, measures and solvers as plain data, under the name of their kind."""

import base64
import zlib
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np

from torchdpp.aliases import State
from torchdpp.errors import InputError


class Storable:
    """A class that names its ``kind`` can be written to a file, and read back wherever it has been imported.

    A subclass does not inherit the kind, since it would be read back as its parent.
    """

    kind: ClassVar[str | None] = None
    # Each interface has a table of its own.
    kinds: ClassVar[dict[str, Any]]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.kind = vars(cls).get("kind")
        if cls.kind is not None:
            if (known := cls.kinds.get(cls.kind, cls)).__name__ != cls.__name__:
                raise InputError(f"{cls.__name__} needs a kind of its own: {cls.kind!r} is that of {known.__name__}")
            cls.kinds[cls.kind] = cls

    def settings(self) -> State:
        """What `from_settings` needs to build an object like this one.

        Override it if the constructor of your class takes arguments. Parameters are stored apart from these.

        Returns:
            Numbers, text and lists by name. By default they are the keyword arguments of the constructor.

        Examples:
            >>> td.BoxWindow([(0, 2)]).settings()
            {'bounds': [[0.0, 2.0]]}
        """
        return {}

    @classmethod
    def from_settings(cls, settings: State, state: Mapping[str, Any]) -> Self:
        """Build an object like the one that gave these settings. By default, they are passed to the constructor.

        Args:
            settings: What `settings()` returned.
            state: The saved object's `state_dict`, for any shapes that you need. The caller loads it afterward.

        Returns:
            The new object.

        Raises:
            InputError: The constructor refuses the settings.

        Examples:
            >>> td.BoxWindow.from_settings({"bounds": [[0.0, 2.0]]}, {}).volume
            2.0
        """
        return cls(**settings)

    def description(self) -> State:
        """The object as a file holds it.

        Returns:
            Its `settings()`, and its `kind` under the key "type".

        Raises:
            InputError: Its class names no `kind`.

        Examples:
            >>> td.BoxWindow([(0, 2)]).description()
            {'type': 'box', 'bounds': [[0.0, 2.0]]}
        """
        if self.kind is None:
            name = type(self).__name__
            raise InputError(f"a {name} cannot be saved; give its class a `kind`, or keep the model's state_dict()")
        return {"type": self.kind, **self.settings()}

    @classmethod
    def from_description(cls, description: Mapping[str, Any], state: Mapping[str, Any]) -> Self:
        """Build an object of the kind that a description names.

        Args:
            description: What `description()` returned.
            state: The saved object's `state_dict`, which is passed on to `from_settings`.

        Returns:
            The new object, whose parameters are yet to be loaded.

        Raises:
            InputError: No class of that kind has been imported.

        Examples:
            >>> td.Window.from_description({"type": "box", "bounds": [[0.0, 2.0]]}, {}).volume
            2.0
        """
        settings = dict(description)
        if (kind := settings.pop("type")) not in cls.kinds:
            raise InputError(
                f"no {cls.__name__.lower()} of the kind {kind!r} is known; import its class first, or upgrade torchdpp"
            )
        return cls.kinds[kind].from_settings(settings, state)


def packed(array: np.ndarray) -> dict[str, Any]:
    """Booleans or floats as short text, for settings."""
    raw = np.packbits(array) if array.dtype == bool else array.astype("<f8")
    text = base64.b64encode(zlib.compress(raw.tobytes())).decode()
    return {"shape": list(array.shape), "bits" if array.dtype == bool else "floats": text}


def unpacked(settings: Mapping[str, Any]) -> np.ndarray:
    try:
        raw = zlib.decompress(base64.b64decode(settings["bits" if "bits" in settings else "floats"]))
    except zlib.error as error:
        raise ValueError(f"its pixels cannot be unpacked: {error}") from error
    flat = np.unpackbits(np.frombuffer(raw, np.uint8)) > 0 if "bits" in settings else np.frombuffer(raw, "<f8")
    return flat[: np.prod(settings["shape"])].reshape(settings["shape"])
