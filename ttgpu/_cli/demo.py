"""ttgpu demo"""

import time
from argparse import Namespace
from typing import Any

import numpy as np
from sklearn.datasets import load_digits

from .._classifier.estimator import TensorLSClassifier
from .._driver.solve import solve
from .._tensors.train import TensorTrain
from ..gallery import convection_diffusion
from .arguments import NOT_CONVERGED


def run(arguments: Namespace) -> int:
    images, digits = load_digits(return_X_y=True)
    groups = [images[digits == digit] / 16 for digit in (3, 5, 8)]
    terms = [[group[5 * i : 5 * i + 5].T for group in groups] for i in range(4)]
    print("1. Handwritten digits: fit the outer cube of a new 3 by 4 terms made of 3s, 5s and 8s")
    converged = _solved(terms, TensorTrain.rank_one([groups[0][-1]] * 3), arguments.device)

    print("2. Convection-diffusion in 10 dimensions, with 32^10 unknowns")
    converged &= _solved(*convection_diffusion(n=32, d=10), arguments.device)

    print("3. Classify the ten digits, learning from every other image")
    start = time.perf_counter()
    model = TensorLSClassifier(device=arguments.device).fit(images[::2], digits[::2])
    accuracy = np.mean(model.predict(images[1::2]) == digits[1::2])
    print(f"  accuracy         {accuracy:.1%} of {len(digits[1::2])} images")
    print(f"  time             {time.perf_counter() - start:.2f} s")
    return 0 if converged else NOT_CONVERGED


def _solved(terms: Any, F: TensorTrain, device: str) -> bool:
    start = time.perf_counter()
    result = solve(terms, F, device=device, seed=0)
    print(f"{result}\n  time             {time.perf_counter() - start:.2f} s\n")
    return result.converged
