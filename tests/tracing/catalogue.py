"""Usual operations, densities and transforms, as functions of a 3-by-3 `m` and a 3-vector `v`."""

import pyro.distributions as D
import pyro.distributions.transforms as T
import torch
import torch.nn.functional as F
from torch import linalg, special

EYE = torch.eye(3, dtype=torch.float64)
REAL = torch.tensor([0.3, -1.2, 2.1], dtype=torch.float64)
SHARES = torch.tensor([0.2, 0.5, 0.3], dtype=torch.float64)
COUNTS = torch.tensor([0.0, 1.0, 3.0], dtype=torch.float64)
LABELS = torch.tensor([2, 0, 0])


def definite(m):
    return m @ m.mT + EYE


def factor(m):
    return m.tril(-1) + m.diagonal().exp().diag_embed()


def correlation(v):
    return T.CorrCholeskyTransform()(v)


def normal(v):
    return D.Normal(v, v.exp())


def joint(m, v):
    return D.MultivariateNormal(v, scale_tril=factor(m))


def pushed(transform, x):
    y = transform(x)
    return y, transform.log_abs_det_jacobian(x, y), transform.inv(y.clone())


def linear_hmm(m, v):
    return D.GaussianHMM(joint(m, v), m, joint(m, v), m.T, normal(v).to_event(1), duration=2)


# Functions of any real x, element by element.
ELEMENTWISE = {
    name: getattr(F, name)
    for name in [
        "leaky_relu",
        "elu",
        "selu",
        "celu",
        "gelu",
        "silu",
        "mish",
        "hardtanh",
        "relu6",
        "hardsigmoid",
        "hardswish",
        "softsign",
        "tanhshrink",
        "softshrink",
        "hardshrink",
    ]
}
ELEMENTWISE |= {
    name: getattr(special, name)
    for name in [
        "log_ndtr",
        "ndtr",
        "erfcx",
        "i0",
        "i0e",
        "i1",
        "i1e",
        "sinc",
        "entr",
        "ndtri",
        "erfinv",
        "logit",
        "digamma",
    ]
}
ELEMENTWISE |= {
    "gelu by tanh": lambda x: F.gelu(x, approximate="tanh"),
    "elu in place": lambda x: F.elu(x * 1, 0.7, inplace=True),
    "prelu": lambda x: F.prelu(x, REAL[:1]),
    "threshold": lambda x: F.threshold(x, 0.2, -3.0),
    "clamped logit": lambda x: x.logit(1e-3),
    "trigamma": lambda x: x.polygamma(1),
    "polygamma": lambda x: x.polygamma(4),
    "zeta": lambda x: special.zeta(2.5, x.abs()),
    "gammainc": lambda x: special.gammainc(SHARES[1], x),
    "gammaincc": lambda x: special.gammaincc(40 * SHARES[2], x),
    "nan_to_num": lambda x: x.log().nan_to_num(1.0, 2.0, -3.0),
    "frac": torch.frac,
    "angles": lambda x: x.deg2rad() + x.rad2deg(),
    "copysign": lambda x: REAL[0].copysign(x) + x.copysign(REAL[1]),
    "signbit": lambda x: x.signbit() * x,
    "heaviside": lambda x: x.detach().heaviside(REAL[0]),
    "fmax": lambda x: x.log().fmax(REAL[0]),
    "fmin": lambda x: x.log().fmin(REAL[0]),
    "logaddexp2": lambda x: x.logaddexp2(REAL[0]),
    "floor_divide": lambda x: x.detach() // 0.25,
    "huber": lambda x: F.huber_loss(x, REAL[0].expand_as(x), reduction="none", delta=0.7),
    "smooth_l1": lambda x: F.smooth_l1_loss(x, REAL[0].expand_as(x), reduction="none", beta=0.7),
}

OPERATIONS = {
    "norms": lambda m, v: [m.norm(p, 1) for p in (0, 1, 2, 3, 0.5, -1, torch.inf, -torch.inf)],
    "whole norms": lambda m, v: (v.norm(), linalg.matrix_norm(m), (0 * v).norm(), v.dist(REAL)),
    "normalize": lambda m, v: (F.normalize(m), F.cosine_similarity(m, v[None])),
    "moments": lambda m, v: (
        m.var(),
        m.std(0),
        *torch.var_mean(m, 1),
        *torch.std_mean(m, 0, False),
    ),
    "layer_norm": lambda m, v: (F.layer_norm(m, [3], v, v.exp()), F.layer_norm(m, [3, 3])),
    "group_norm": lambda m, v: (
        F.group_norm(torch.stack([m, m.exp()]).view(1, 6, 3), 2, v.repeat(2), v.repeat(2).exp()),
        F.group_norm(m[None], 3),
    ),
    "rms_norm": lambda m, v: F.rms_norm(m, [3], v),
    "glu": lambda m, v: F.glu(torch.cat([m, m.T], 1)),
    "prelu": lambda m, v: F.prelu(m, v),
    "cdist": lambda m, v: [torch.cdist(m * v, m[:2].exp(), p) for p in (1, 2, 3)],
    "cdist to itself": lambda m, v: torch.cdist(m, m),
    "cdist of many": lambda m, v: torch.cdist(m.repeat(9, 1), v[None]),
    "solve": lambda m, v: (linalg.solve(m, v), linalg.solve(m, m.exp()[:2], left=False)),
    "solve in batches": lambda m, v: linalg.solve(torch.stack([m, m.exp()]), m.T[:, :2]),
    "solve with pivots": lambda m, v: linalg.solve(m * (1 - EYE), REAL),
    "inverse": lambda m, v: m.inverse(),
    "determinants": lambda m, v: (m.det(), *m.slogdet(), definite(m).logdet()),
    "cholesky_solve": lambda m, v: (
        m.cholesky_solve(factor(m)),
        m.cholesky_solve(factor(m).T, True),
    ),
    "cholesky_inverse": lambda m, v: factor(m).cholesky_inverse(),
    "triangular_solve": lambda m, v: torch.triangular_solve(m, factor(m), False, True)[0],
    "products": lambda m, v: (m.trace(), m.addr(v, REAL), linalg.cross(m, v[None]), v.vdot(v)),
    "powers": lambda m, v: (m.matrix_power(3), m.kron(m), torch.einsum("ij,j,ik", m, v, m)),
    "cumprod": lambda m, v: (
        m.cumprod(dim=0),
        m.relu().cumprod(1),
        (1 + v / 9).repeat(30).cumprod(0),
    ),
    "prod": lambda m, v: (m.prod(), m.prod(1), m.relu().prod(0, True)),
    "logcumsumexp": lambda m, v: (m.logcumsumexp(0), (900 * v).logcumsumexp(0)),
    "cummax": lambda m, v: (*m.cummax(0), *m.relu().cummin(1)),
    "nansum": lambda m, v: (m.where(m > 0, torch.nan).nansum(1), m.nanmean()),
    "max": lambda m, v: (*m.max(1), *m.relu().min(0, True), m.argmax(), m.argmin(1)),
    "sort": lambda m, v: (*m.sort(0), *m.relu().sort(descending=True, stable=True), v.argsort()),
    "ranks": lambda m, v: (*m.topk(2), *m.kthvalue(2, 0), *m.median(1), m.median()),
    "latent indices": lambda m, v: (m.gather(1, m.argsort(0)), m[v.argsort()], REAL[m.argmax(0)]),
    "searchsorted": lambda m, v: (torch.bucketize(m, COUNTS), torch.searchsorted(v.sort()[0], m)),
    "windows": lambda m, v: (m.unfold(1, 2, 1), m.diff(), m.repeat_interleave(2, 0)),
    "fills": lambda m, v: (m.index_fill(0, LABELS[:1], 2.0), m.scatter(1, LABELS[:, None], 2.0)),
    "masks": lambda m, v: (
        m.clone().index_put_((m > 0,), REAL[0]),
        m.masked_scatter(EYE > 0, REAL),
    ),
    "embedding": lambda m, v: F.embedding(LABELS, m),
    "blocks": lambda m, v: (torch.block_diag(m, v), m.clone().fill_diagonal_(0.0)),
    "pads": lambda m, v: [F.pad(m, (1, 2), mode) for mode in ("reflect", "replicate", "circular")],
    "squared error": lambda m, v: (F.mse_loss(m, EYE), F.mse_loss(v, REAL, reduction="sum")),
    "robust losses": lambda m, v: (
        F.l1_loss(m, EYE),
        F.huber_loss(m, EYE),
        F.smooth_l1_loss(m, EYE),
    ),
    "cross_entropy": lambda m, v: (
        F.cross_entropy(m, LABELS),
        F.cross_entropy(m, LABELS, SHARES, ignore_index=2, reduction="none"),
        F.cross_entropy(v, LABELS[0], reduction="sum"),
    ),
    "binary losses": lambda m, v: (
        F.binary_cross_entropy(m.sigmoid(), EYE, SHARES),
        F.binary_cross_entropy_with_logits(m, EYE, SHARES, pos_weight=COUNTS),
    ),
}

DENSITIES = {
    "AffineBeta": lambda m, v: D.AffineBeta(v.exp(), 2.0, -m.exp(), 2 + m.exp()).log_prob(SHARES),
    "AsymmetricLaplace": lambda m, v: D.AsymmetricLaplace(v, m.exp(), v.exp()).log_prob(m),
    "Bernoulli": lambda m, v: D.Bernoulli(m.sigmoid()).log_prob(EYE),
    "Beta": lambda m, v: D.Beta(m.exp(), v.exp()).log_prob(m.sigmoid()),
    "BetaBinomial": lambda m, v: D.BetaBinomial(m.exp(), v.exp(), 5).log_prob(COUNTS),
    "Binomial": lambda m, v: D.Binomial(5, m.sigmoid()).log_prob(COUNTS),
    "Categorical": lambda m, v: D.Categorical(m.exp()).log_prob(LABELS),
    "Chi2": lambda m, v: D.Chi2(v.exp()).log_prob(m.exp()),
    "CoalescentTimes": lambda m, v: D.CoalescentTimes(COUNTS, v[0].exp()).log_prob(
        -m[0, :2].exp().cumsum(0).flip(0)
    ),
    "ContinuousBernoulli": lambda m, v: D.ContinuousBernoulli(logits=m).log_prob(v.sigmoid()),
    "Delta": lambda m, v: D.Delta(v, m[0]).log_prob(v),
    "Dirichlet": lambda m, v: D.Dirichlet(m.exp()).log_prob(v.softmax(0)),
    "DirichletMultinomial": lambda m, v: D.DirichletMultinomial(m.exp(), 4).log_prob(COUNTS),
    "DiscreteHMM": lambda m, v: D.DiscreteHMM(v, m, normal(v)).log_prob(REAL),
    "Exponential": lambda m, v: D.Exponential(v.exp()).log_prob(m.exp()),
    "ExtendedBetaBinomial": lambda m, v: D.ExtendedBetaBinomial(m.exp(), v.exp(), 5).log_prob(
        COUNTS
    ),
    "ExtendedBinomial": lambda m, v: D.ExtendedBinomial(5, logits=m).log_prob(COUNTS),
    "FoldedDistribution": lambda m, v: D.FoldedDistribution(normal(v)).log_prob(m.exp()),
    "GammaPoisson": lambda m, v: D.GammaPoisson(m.exp(), v.exp()).log_prob(COUNTS),
    "GaussianHMM": lambda m, v: linear_hmm(m, v).log_prob(EYE[:2]),
    "Geometric": lambda m, v: D.Geometric(logits=m).log_prob(COUNTS),
    "GroupedNormalNormal": lambda m, v: D.GroupedNormalNormal(
        v, v.exp(), m[0].exp(), LABELS
    ).log_prob(REAL),
    "HalfCauchy": lambda m, v: D.HalfCauchy(v.exp()).log_prob(m.exp()),
    "HalfNormal": lambda m, v: D.HalfNormal(v.exp()).log_prob(m.exp()),
    "Kumaraswamy": lambda m, v: D.Kumaraswamy(m.exp(), v.exp()).log_prob(m.sigmoid()),
    "LKJ": lambda m, v: D.LKJ(3, m[0, 0].exp()).log_prob(correlation(v) @ correlation(v).T),
    "LKJCholesky": lambda m, v: D.LKJCholesky(3, m[0, 0].exp()).log_prob(correlation(v)),
    "LogNormalNegativeBinomial": lambda m, v: D.LogNormalNegativeBinomial(
        v.exp(), m[0], m[1].exp()
    ).log_prob(COUNTS),
    "LogisticNormal": lambda m, v: D.LogisticNormal(v[:2], v[1:].exp()).log_prob(m.softmax(1)),
    "LowRankMultivariateNormal": lambda m, v: D.LowRankMultivariateNormal(
        v, m[:, :2], v.exp()
    ).log_prob(m),
    "MaskedMixture": lambda m, v: D.MaskedMixture(EYE > 0, normal(v), normal(m)).log_prob(m),
    "MixtureOfDiagNormals": lambda m, v: D.MixtureOfDiagNormals(m, m.exp(), v).log_prob(v),
    "MixtureSameFamily": lambda m, v: D.MixtureSameFamily(
        D.Categorical(logits=v), normal(v)
    ).log_prob(m),
    "Multinomial": lambda m, v: D.Multinomial(4, logits=m).log_prob(COUNTS),
    "MultivariateNormal": lambda m, v: D.MultivariateNormal(v, None, definite(m)).log_prob(m),
    "MultivariateStudentT": lambda m, v: D.MultivariateStudentT(v[0].exp(), v, factor(m)).log_prob(
        m
    ),
    "NanMaskedNormal": lambda m, v: D.NanMaskedNormal(v, v.exp()).log_prob(REAL.log()),
    "NegativeBinomial": lambda m, v: D.NegativeBinomial(v.exp(), logits=m).log_prob(COUNTS),
    "OneHotCategorical": lambda m, v: D.OneHotCategorical(logits=m).log_prob(EYE),
    "OrderedLogistic": lambda m, v: D.OrderedLogistic(v, m[0].exp().cumsum(0)).log_prob(LABELS),
    "Pareto": lambda m, v: D.Pareto(v.sigmoid(), v.exp()).log_prob(1 + m.exp()),
    "Poisson": lambda m, v: D.Poisson(m.exp()).log_prob(COUNTS),
    "ProjectedNormal": lambda m, v: D.ProjectedNormal(m).log_prob(v / v.norm()),
    "RelaxedBernoulli": lambda m, v: D.RelaxedBernoulli(v[0].exp(), logits=v).log_prob(m.sigmoid()),
    "RelaxedOneHotCategorical": lambda m, v: D.RelaxedOneHotCategorical(
        v[0].exp(), logits=v
    ).log_prob(m.softmax(1)),
    "SkewLogistic": lambda m, v: D.SkewLogistic(v, m.exp(), v.exp()).log_prob(m),
    "SoftAsymmetricLaplace": lambda m, v: D.SoftAsymmetricLaplace(v, m.exp(), v.exp()).log_prob(m),
    "StudentT": lambda m, v: D.StudentT(v.exp(), v, m.exp()).log_prob(m),
    "Uniform": lambda m, v: D.Uniform(-v.exp(), 1 + v.exp()).log_prob(m.sigmoid()),
    "VonMises": lambda m, v: D.VonMises(v, m.exp()).log_prob(m),
    "VonMises3D": lambda m, v: D.VonMises3D(m).log_prob(v / v.norm()),
    "Wishart": lambda m, v: D.Wishart(4 + COUNTS[1], definite(m)).log_prob(definite(m.T)),
    "ZeroInflatedNegativeBinomial": lambda m, v: D.ZeroInflatedNegativeBinomial(
        v.exp(), logits=m, gate_logits=v
    ).log_prob(COUNTS),
    "ZeroInflatedPoisson": lambda m, v: D.ZeroInflatedPoisson(m.exp(), gate=v.sigmoid()).log_prob(
        COUNTS
    ),
}
DENSITIES |= {
    name: lambda m, v, name=name: getattr(D, name)(v, m.exp()).log_prob(m.T.exp())
    for name in ["Cauchy", "Gumbel", "Laplace", "LogNormal", "Logistic", "Normal", "SoftLaplace"]
}
DENSITIES |= {
    name: lambda m, v, name=name: getattr(D, name)(v.exp(), m.exp()).log_prob(m.T.exp())
    for name in ["FisherSnedecor", "Gamma", "InverseGamma", "Weibull"]
}

TRANSFORMS = {
    name: lambda m, v, name=name: pushed(getattr(T, f"{name}Transform")(), v)
    for name in [
        "CorrCholesky",
        "ELU",
        "Exp",
        "LeakyReLU",
        "Ordered",
        "Sigmoid",
        "Softplus",
        "StickBreaking",
        "Tanh",
    ]
}
TRANSFORMS |= {
    "Cholesky": lambda m, v: pushed(T.CholeskyTransform(), definite(m)),
    "CumulativeDistribution": lambda m, v: pushed(
        T.CumulativeDistributionTransform(normal(v)), v / 2
    ),
    "Haar": lambda m, v: pushed(T.HaarTransform(), m),
    "LowerCholeskyAffine": lambda m, v: pushed(T.LowerCholeskyAffine(v, factor(m)), m),
    "Power": lambda m, v: pushed(T.PositivePowerTransform(v.exp()), m.exp()),
    "SimplexToOrdered": lambda m, v: pushed(T.SimplexToOrderedTransform(v[0]), v.softmax(0)),
}
