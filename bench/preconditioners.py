"""LSQR's steps to rtol=1e-8 with each preconditioner, on the corpora and the two equations."""

import ttgpu
from ttgpu import LSQR, TensorTrain, gallery

from .corpora import paper_queries, paper_terms
from .tables import markdown

KINDS = (None, "qr", "auto")


def main():
    problems = {
        f"{name}, m̄=60": (
            paper_terms(name, 60),
            TensorTrain.rank_one([paper_queries(name, 60, 0)[0]] * 3),
        )
        for name in ("Reuters", "Cranfield", "Medline")
    }
    problems |= {
        "Equation 1, n=24": gallery.convection_diffusion(24),
        "Equation 2, n=24": gallery.variable_diffusion(24),
    }
    rows = [
        [
            name,
            *(
                ttgpu.solve(*problem, method=LSQR("dense", preconditioner=kind)).iterations
                for kind in KINDS
            ),
        ]
        for name, problem in problems.items()
    ]
    print(markdown(["Problem", *(f"`{kind!r}`" for kind in KINDS)], rows))


if __name__ == "__main__":
    main()
