"""Reading point patterns and subsets from files, and the data that ships with the package.

A file becomes a ``table`` through ``files``: ``text`` or ``binary`` gives its cells, and ``layout`` finds the header.
``cells``, ``names``, ``notation`` and ``ids`` say what the cells mean. Three families of readers build on that:

- points: ``patterns``, with ``coordinates``, ``spatstat``, ``groups`` and ``doubts``;
- baskets: ``subsets``, with the ``basket_`` files and ``catalog``;
- items: ``features``, and ``candidates`` with ``verbatim``.
"""

from torchdpp.data.datasets import caveolae
from torchdpp.data.groups import PatternGroup
from torchdpp.data.patterns import read_patterns
from torchdpp.data.subsets import Subsets, read_subsets

__all__ = ["PatternGroup", "Subsets", "caveolae", "read_patterns", "read_subsets"]
