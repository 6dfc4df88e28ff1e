"""Dense versions of the formulas, for small n. They share no code with the package."""

import numpy as np
from scipy import linalg, optimize, sparse, special, stats


def penalised_gehan(x, y, event, weight, strata, l1):
    """The least value of Gehan's loss plus l1'|b|, by the dual linear programme. x is (p, n)."""
    n = len(y)
    i, j = np.nonzero(event[:, None] * same_stratum(strata) * ~np.eye(n, dtype=bool))
    pairs = np.arange(len(i))
    to_rows = sparse.csr_array(
        ((np.arange(2 * len(i)) < len(i)) * 2.0 - 1, (np.r_[j, i], np.r_[pairs, pairs]))
    )
    pull = sparse.hstack([sparse.csr_array((len(x), len(i))), x])
    found = optimize.linprog(
        np.r_[0.0 * pairs, -y],
        sparse.vstack([pull, -pull]),
        np.r_[l1, l1] * weight.sum() ** 2,
        sparse.hstack([to_rows, -sparse.eye_array(n)]),
        np.zeros(n),
        [*((0, own) for own in weight[i] * weight[j]), *[(None, None)] * n],
    )
    return -found.fun / weight.sum() ** 2


def gehan_loss(e, event, weight, strata, h=0.0):
    """With each kink rounded over (-h, h)."""
    gap = e - e[:, None]
    loss = np.where(np.abs(gap) < h, (gap + h) ** 2 / (4 * h or 1), np.maximum(gap, 0))
    return (weight * event) @ (loss * same_stratum(strata)) @ weight / weight.sum() ** 2


def same_stratum(strata):
    return strata[:, None] == strata


def at_risk_matrix(e, strata):
    return ((e >= e[:, None] - 1e-11) & same_stratum(strata)).astype(float)


def smoothed_matrices(e, u, h2, strata, tie=1.0, density=stats.norm.pdf):
    """K, phi / r and r, for u of shape (q, n)."""
    r = np.sqrt(np.square(u[:, :, None] - u[:, None, :]).sum(axis=0) + h2 + h2[:, None])
    gap = e - e[:, None]
    safe = np.where(r > 0, r, 1.0)
    step = np.where(np.abs(gap) <= 1e-11, tie, gap > 0)
    K = np.where(r > 0, special.ndtr(gap / safe), step)
    G = np.where(r > 0, density(gap / safe) / safe, 0.0)
    return K * same_stratum(strata), G * same_stratum(strata), r


def kaplan_meier_before(e, event, weight, strata):
    survival = np.ones(len(e))
    for i in range(len(e)):
        own = strata == strata[i]
        for time in np.unique(e[own & (event > 0) & (e < e[i])]):
            failed = weight[own & (e == time) & (event > 0)].sum()
            survival[i] *= 1 - failed / weight[own & (e >= time)].sum()
    return survival


def mean_beyond(e, event, weight, strata):
    """The Kaplan-Meier mean of the residuals above each; the largest counts as an event."""
    K = at_risk_matrix(e, strata)
    above = same_stratum(strata) & (e > e[:, None])
    is_event = (event > 0) | ~above.any(axis=1)
    mass = kaplan_meier_before(e, event, weight, strata) * weight * is_event / (K @ weight)
    total = above @ mass
    return np.where(total > 0, above @ (mass * e) / np.where(total > 0, total, 1), e)


def psi_of(name, e, event, weight, strata):
    if name == "gehan":
        return at_risk_matrix(e, strata) @ weight
    if name == "buckley-james":
        return mean_beyond(e, event, weight, strata) - e
    rho, gamma = name
    survival = kaplan_meier_before(e, event, weight, strata)
    return survival**rho * (1 - survival) ** gamma


def row_terms(name, e, event, weight, strata):
    if name == "buckley-james":
        imputed = np.where(event, e, mean_beyond(e, event, weight, strata))
        same = same_stratum(strata)
        return same @ (weight * imputed) / (same @ weight) - imputed
    K, psi = at_risk_matrix(e, strata), psi_of(name, e, event, weight, strata)
    return event * psi - K.T @ (weight * event * psi / (K @ weight))


def influence(K, psi, x, event, weight):
    """The (p, n) influence terms."""
    at_risk = K @ weight
    mean = (weight * x) @ K.T / at_risk
    step = weight * event * psi / at_risk
    passed = ((x[:, None, :] - mean[:, :, None]) * (K * step[:, None])).sum(axis=1)
    return event * psi * (x - mean) - passed


def smoothed_score(name, e, x, u, h2, event, weight, strata):
    def kernel(tie):
        return smoothed_matrices(e, u, h2, strata, tie)[0]

    K = kernel(1.0)
    at_risk = K @ weight
    hazard = weight * event / at_risk
    if name == "buckley-james":
        same = same_stratum(strata)
        mass, left = hazard * np.exp(-kernel(0.5).T @ hazard), np.exp(-(same @ hazard))
        top = np.where(same, e, -np.inf).max(axis=1)
        imputed = (kernel(0.0) @ (mass * e) + left * top) / (kernel(0.0) @ mass + left)
        centred = x - (x * weight) @ same / (same @ weight)
        return -centred @ (weight * np.where(event, e, imputed))
    psi = at_risk
    if name != "gehan":
        survival = np.exp(-kernel(0.0).T @ hazard)
        psi = survival ** name[0] * (1 - survival) ** name[1]
    return x @ (weight * (event * psi - K.T @ (hazard * psi)))


def gehan_fit(X, y, event, weight, cluster, strata, h2, n_steps=60):
    """Johnson and Strawderman's iteration of the estimate with its covariance."""
    x, beta = X.T, np.zeros(X.shape[1])
    cov = np.linalg.inv(np.atleast_2d(np.cov(x))) / len(y)
    members = (cluster[:, None] == np.unique(cluster)).astype(float)
    for step in range(n_steps):
        e, u = y - X @ beta, np.linalg.cholesky(cov).T @ x
        K, G, _ = smoothed_matrices(e, u, h2, strata)
        pair_weight, gaps = np.outer(weight * event, weight), X[:, None] - X
        slope = np.einsum("ij,ijk,ijl->kl", pair_weight * G, gaps, gaps)
        move = np.linalg.solve(slope, np.einsum("ij,ijk->k", pair_weight * K, gaps))
        beta = beta - move * (0.5 if step < 10 else 1.0)
        K = K if h2.any() else at_risk_matrix(e, strata)
        sums = (influence(K, K @ weight, x, event, weight) * weight) @ members
        spread = np.linalg.solve(slope, sums)
        cov = (cov + spread @ spread.T) / 2
    return beta, np.sqrt(cov.diagonal())


def gehan_pieces(X, y, event, weight, strata):
    """The loss is sum of weights * max(0, gaps - directions @ beta)."""
    i, j = np.nonzero(same_stratum(strata) & (event[:, None] > 0))
    return X[j] - X[i], y[j] - y[i], weight[i] * weight[j]


def least_loss(directions, gaps, weights, tau=1.0):
    """The least of sum weights * check loss, from the whole linear programme."""
    m, p = directions.shape
    rows = sparse.hstack([sparse.csr_array(directions), sparse.eye_array(m), -sparse.eye_array(m)])
    costs = np.r_[np.zeros(p), tau * weights, (1 - tau) * weights]
    bounds = [(None, None)] * p + [(0, None)] * (2 * m)
    return loss(
        directions,
        gaps,
        weights,
        optimize.linprog(costs, A_eq=rows, b_eq=gaps, bounds=bounds).x[:p],
        tau,
    )


def loss(directions, gaps, weights, beta, tau=1.0):
    e = gaps - directions @ beta
    return np.sum(weights * e * (tau - (e < 0)))


def narrow_gehan_fit(X, y, event, cluster, strata, beta):
    """The root under cov / 4p, the slope under cov / p, and Bell and McCaffrey's correction."""
    (n, p), x, gaps = X.shape, X.T, X[:, None] - X
    cov, members = np.eye(p) / n, (cluster[:, None] == np.unique(cluster)).astype(float)

    def score_and_slope(smoothing):
        u = np.linalg.cholesky(smoothing).T @ x
        K, G, _ = smoothed_matrices(y - X @ beta, u, np.zeros(n), strata)
        return np.einsum("i,ij,ijk->k", event, K, gaps), np.einsum(
            "i,ij,ijk,ijl->kl", event, G, gaps, gaps
        )

    for _ in range(80):
        score, narrow_slope = score_and_slope(cov / (4 * p))
        beta = beta - np.linalg.solve(narrow_slope, score) / 2
        K, slope = at_risk_matrix(y - X @ beta, strata), score_and_slope(cov / p)[1]
        sums = influence(K, K.sum(axis=1), x, event, np.ones(n)) @ members
        cov = (cov + np.linalg.solve(slope, sums) @ np.linalg.solve(slope, sums).T) / 2
    exposure, means = K.T @ event, K @ X / K.sum(axis=1)[:, None]
    spread = (exposure[:, None] * X - K.T @ (event[:, None] * means)) / np.sqrt(exposure + 1e-300)[
        :, None
    ]
    whitener = np.linalg.inv(np.linalg.cholesky(spread.T @ spread))
    H = [whitener @ (spread.T * own) @ spread @ whitener.T for own in members.T]
    a = np.array(
        [
            np.linalg.inv(whitener @ slope) @ linalg.fractional_matrix_power(np.eye(p) - h, -0.5)
            for h in H
        ]
    )
    terms = np.einsum("gkl,lg->kg", a, whitener @ sums)
    df = []
    for own in a.transpose(1, 0, 2):
        b = np.einsum("gkl,gl->gk", H, own)
        eigenvalues = np.linalg.eigvalsh(np.diag(np.sum(own * b, axis=1)) - b @ b.T)
        df.append(eigenvalues.sum() ** 2 / np.square(eigenvalues).sum())
    return beta, terms @ terms.T, np.minimum(df, event.sum() - p)
