import pytest
from laws import all_masks, ensemble_law, given, marginal_law, random_features, with_spectrum

import torchdpp as td

MASKS = all_masks(6)
SPECTRA = {
    "marginal": [0.9, 0.7, 0.5, 0.3, 0.1, 0.05],
    "singular": [1, 1, 0.6, 0.3, 0, 0],
    "nearly singular": [1 - 1e-9, 1 - 1e-7, 0.6, 0.3, 0.2, 0],
    "projection": [1, 1, 1, 0, 0, 0],
}


def build(kind, is_complex):
    """A DPP on six items and its law. "kind, 3" fixes the size; "kind, given" has item 1 in and item 4 out."""
    kind, *changes = kind.split(", ")
    if kind in SPECTRA:
        matrix = with_spectrum(SPECTRA[kind], is_complex=is_complex)
        dpp, law = td.MarginalDPP(matrix), marginal_law(matrix)
    else:
        features = 0.6 * random_features(6, {"dense": 6, "low rank": 4, "features": 4, "wide": 9}[kind], 1, is_complex)
        matrix = features @ features.conj().T
        dpp = td.LEnsemble.from_features(features) if kind in ("features", "wide") else td.LEnsemble(matrix)
        law = ensemble_law(matrix)
    for change in changes:
        if change == "given":
            dpp, law = dpp.condition(include=[1], exclude=[4]), given(law, MASKS[:, 1] & ~MASKS[:, 4])
        else:
            dpp, law = dpp.with_size(int(change)), given(law, MASKS.sum(1) == int(change))
    return dpp, law


KINDS = [
    *("dense", "low rank", "features", "wide", *SPECTRA),
    *("dense, 3", "features, 2", "features, 4", "singular, 3"),
    *("dense, given", "features, given, 3", "singular, given", "low rank, 3, given"),
]


@pytest.fixture(params=[False, True], ids=["real", "complex"])
def is_complex(request):
    return request.param


@pytest.fixture(params=KINDS)
def case(request, is_complex):
    return build(request.param, is_complex)
