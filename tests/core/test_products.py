import pytest
import torch

from brainenc.core import products
from brainenc.solvers.ridge.spectrum import gram

LAYOUTS = {
    "rows": lambda matrix: matrix,
    "columns": lambda matrix: matrix.mT.contiguous().mT,
    "rows with gaps": lambda matrix: torch.cat([matrix, matrix], -1)[..., : matrix.shape[-1]],
    "columns with gaps": lambda matrix: torch.cat([matrix.mT, matrix.mT], -1)[..., : matrix.shape[-2]].mT,
}


@pytest.fixture(autouse=True)
def always_fast(monkeypatch):
    monkeypatch.setattr(products, "FEWEST_FOR_ONEDNN", 1)
    monkeypatch.setattr(products, "FEWEST_FOR_NUMPY", 1)
    monkeypatch.setattr(products, "_is_mkl_slow", lambda: True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_product_is_exact_on_whole_numbers(rng, dtype, layout):
    for shapes in (((7, 33), (33, 20)), ((2, 7, 33), (2, 33, 1)), ((1, 5), (5, 3)), ((4, 0), (0, 3))):
        a, b = (rng.integers(-999, 999, shape) // 2 for shape in shapes)  # TF32 or bfloat16 would round the sums
        left, right = (LAYOUTS[layout](torch.tensor(values, dtype=dtype)) for values in (a, b))
        assert products.product(left, right).tolist() == (a @ b).tolist()
        if a.ndim == 2:
            assert gram(left).tril().tolist() == torch.tensor(a @ a.T).tril().tolist()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gradients_pass(dtype):
    left = torch.ones(3, 4, dtype=dtype, requires_grad=True)
    products.product(left, torch.ones(4, 5, dtype=dtype)).sum().backward()
    assert (left.grad == 5).all()
