"""Other libraries' predictions of held-out runs, each as an array like the test runs'.

Where a rival has a rank or a regularisation to choose, several are yielded, and the caller keeps
the one that does best on the test runs. That favours the rival.
"""

import warnings

import numpy as np
from scipy.interpolate import CubicSpline

RANKS = (10, 20, 30, 50)


def points_of(data):
    return np.transpose([c.values for c in data.coords.values() if c.dims == ("run",)])


def gaussian_processes(training, test, modes=20):
    """scikit-learn's Matérn 5/2 for each leading mode, with a scale per parameter and noise."""
    from sklearn.decomposition import PCA
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    known, wanted = points_of(training), points_of(test)
    low, span = known.min(axis=0), np.ptp(known, axis=0)
    pca = PCA(min(modes, len(known) - 1), random_state=0)
    scores = pca.fit_transform(training.u.values.reshape(len(known), -1).astype(float))
    kernel = kernels.ConstantKernel() * kernels.Matern(np.ones(len(low)), nu=2.5)
    process = GaussianProcessRegressor(
        kernel + kernels.WhiteKernel(1e-3, (1e-10, 1)), normalize_y=True
    )
    with warnings.catch_warnings(action="ignore"):
        columns = [
            process.fit((known - low) / span, column).predict((wanted - low) / span)
            for column in scores.T
        ]
    yield f"{len(columns)} modes", pca.inverse_transform(np.transpose(columns))


def operator_inference(training, test):
    """A discrete model by opinf, linear or quadratic, with operators affine in one parameter."""
    import opinf

    states, known, wanted = _states(training), points_of(training), points_of(test)
    starts = CubicSpline(known[:, 0], states[:, :, 0])(wanted[:, 0])
    centre, span = known.mean(), np.ptp(known)
    terms = (
        opinf.operators.AffineConstantOperator,
        opinf.operators.AffineLinearOperator,
        opinf.operators.AffineQuadraticOperator,
    )
    whole = opinf.basis.PODBasis(num_vectors=max(RANKS)).fit(np.hstack(states)).entries
    for rank in RANKS:
        basis = whole[:, :rank]
        for degree in (1, 2) if rank <= 20 else (1,):
            for ridge in (1e-6, 1e-3, 1e-1, 1):
                operators = [
                    term(lambda p: np.array([1, (p - centre) / span]), 2)
                    for term in terms[: degree + 1]
                ]
                model = opinf.models.ParametricDiscreteModel(operators, opinf.lstsq.L2Solver(ridge))
                with warnings.catch_warnings(action="ignore"):
                    model.fit(known[:, 0], list(basis.T @ states))
                    runs = [
                        basis @ model.predict(p, basis.T @ start, states.shape[2])
                        for p, start in zip(wanted[:, 0], starts, strict=True)
                    ]
                yield f"degree {degree}, rank {rank}", _first_field(np.array(runs), test)


def parametric_dmd(training, test):
    """PyDMD's ParametricDMD: a DMD for each run, with POD and RBF between them."""
    from ezyrb import POD, RBF
    from pydmd import DMD, ParametricDMD

    states, known = _states(training), points_of(training)
    for rank in RANKS:
        model = ParametricDMD([DMD(svd_rank=-1, opt=True) for _ in known], POD(rank=rank), RBF())
        with warnings.catch_warnings(action="ignore"):
            model.fit(states, known)
            model.parameters = points_of(test)
            runs = model.reconstructed_data.real
        yield f"rank {rank}", _first_field(runs, test)


def _states(data):
    """Return all the fields as ``(run, state, time)``."""
    fields = [field.values.reshape(*field.shape[:2], -1) for field in data.data_vars.values()]
    return np.concatenate(fields, axis=2).transpose(0, 2, 1)


def _first_field(runs, like):
    return runs[:, : like.u[0, 0].size].transpose(0, 2, 1)
