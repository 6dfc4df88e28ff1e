"""Other packages' fits of the same data, each as a function of no arguments."""

import numpy as np


def rank_aft(data):
    import surpyval

    return lambda: surpyval.RankAFT.fit(x=data.time, Z=data.X, c=1 - data.event).standard_errors()


def buckley_james(data):
    import surpyval

    return lambda: surpyval.BuckleyJames.fit(x=data.time, Z=data.X, c=1 - data.event)


def survival_cox(data):
    """The quickest Cox fit that we know of in Python. It gives a covariance too."""
    from survival.regression import coxph_fit_raw

    status = data.event.astype(np.int32)
    return lambda: coxph_fit_raw(data.time, status, data.X, resid=False)


def survival_cox_formula(data):
    import survival

    frame = data.frame()
    return lambda: survival.coxph(data.formula, frame)


def lifelines_cox(data):
    import lifelines

    frame = data.frame()
    return lambda: lifelines.CoxPHFitter().fit(frame, "time", "event")


def scikit_survival_cox(data):
    from sksurv.linear_model import CoxPHSurvivalAnalysis
    from sksurv.util import Surv

    outcome = Surv.from_arrays(data.event, data.time)
    return lambda: CoxPHSurvivalAnalysis().fit(data.X, outcome)


def cox_lasso(data, **settings):
    """Over the same range of penalties as our default path."""
    from sksurv.linear_model import CoxnetSurvivalAnalysis
    from sksurv.util import Surv

    outcome, (n, p) = Surv.from_arrays(data.event, data.time), data.X.shape
    settings = {"n_alphas": 50, "alpha_min_ratio": 0.1 if p >= n else 0.01} | settings
    return lambda: CoxnetSurvivalAnalysis(l1_ratio=1.0, **settings).fit(data.X, outcome)


def statsmodels_cox(data):
    from statsmodels.duration.hazard_regression import PHReg

    return lambda: PHReg(data.time, data.X, data.event).fit()


COX_FITS = {
    "survival Cox (Rust)": survival_cox,
    "lifelines Cox": lifelines_cox,
    "scikit-survival Cox": scikit_survival_cox,
    "statsmodels Cox": statsmodels_cox,
}


def median_regression(data):
    from statsmodels.regression.quantile_regression import QuantReg

    design = np.column_stack([np.ones(len(data.X)), data.X])
    return lambda: QuantReg(np.log(data.time), design).fit(0.5).bse


def whole_gehan_programme(data):
    """HiGHS on every pair, in the dual form, which has p rows and is by far the quicker."""
    from scipy.optimize import linprog

    y, events = np.log(data.time), np.flatnonzero(data.event)
    gaps = (y - y[events, None]).ravel()
    directions = (data.X - data.X[events, None]).reshape(len(gaps), -1)
    return lambda: linprog(-gaps, A_eq=directions.T, b_eq=0 * directions[0], bounds=(0, 1))


def argsort(n, repeats=1):
    values = np.random.default_rng(0).random(n)

    def run():
        for _ in range(repeats):
            np.argsort(values)

    return run
