"""C++ formulas for torch's elementwise operations.

`{0}`, `{1}`, ... are the operation's arguments, in the order of its schema. The functions that the
formulas call are defined in prelude.h and special_functions.h.
"""

import math

_LIBRARY = "exp log log1p expm1 sin cos tan tanh sinh cosh asin acos atan asinh acosh atanh erf"
UNARY_FUNCTIONS = [*_LIBRARY.split(), "erfc", "log2", "log10", "exp2", "lgamma"]
UNARY_FUNCTIONS += ["floor", "ceil", "trunc", "nearbyint", "sqrt"]
BINARY_FUNCTIONS = ["pow", "atan2", "hypot", "fmod"]
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_LOGIC = {"and": "&", "or": "|", "xor": "^"}

FORMULAS = {
    **{name: f"v_{name}({{0}})" for name in UNARY_FUNCTIONS},
    **{name: f"v_{name}({{0}},{{1}})" for name in BINARY_FUNCTIONS},
    **{name: f"truth({{0}}{sign}{{1}})" for name, sign in _COMPARISONS.items()},
    **{f"logical_{name}": f"truth(({{0}}!=0){sign}({{1}}!=0))" for name, sign in _LOGIC.items()},
    "logical_not": "truth({0}==0)",
    "add": "{0}+{1}*{2}",
    "sub": "{0}-{1}*{2}",
    "rsub": "{1}-{0}*{2}",
    "mul": "{0}*{1}",
    "div": "{0}/{1}",
    "addcmul": "{0}+{3}*{1}*{2}",
    "addcdiv": "{0}+{3}*{1}/{2}",
    "lerp": "(v_abs({2})<0.5?{0}+{2}*({1}-{0}):{1}+({2}-1)*({1}-{0}))",  # from the nearer end
    "neg": "-{0}",
    "reciprocal": "1/{0}",
    "rsqrt": "1/v_sqrt({0})",
    "round": "v_nearbyint({0})",
    "remainder": "v_remainder({0},{1})",
    "abs": "v_abs({0})",
    "sign": "v_sign({0})",
    "sgn": "v_sign({0})",
    "isnan": "truth({0}!={0})",
    "isinf": "truth(v_abs({0})==INF)",
    "isposinf": "truth({0}==INF)",
    "isneginf": "truth({0}==-INF)",
    "where": "({0}!=0?{1}:{2})",
    "masked_fill": "({1}!=0?{2}:{0})",
    "maximum": "v_max({0},{1})",
    "minimum": "v_min({0},{1})",
    "clamp_min": "v_max({0},{1})",
    "clamp_max": "v_min({0},{1})",
    "relu": "v_max({0},all(0))",
    "threshold_backward": "({1}<={2}?all(0):{0})",
    "sigmoid": "v_sigmoid({0})",
    "sigmoid_backward": "{0}*{1}*(1-{1})",
    "tanh_backward": "{0}*(1-{1}*{1})",
    "softplus": "({0}*{1}>{2}?{0}:v_softplus({0}*{1})/{1})",
    "softplus_backward": "({1}*{2}>{3}?{0}:{0}*v_sigmoid({1}*{2}))",
    "log_sigmoid_forward": "-v_softplus(-{0})",
    "logaddexp": "v_logaddexp({0},{1})",
    "xlogy": "({0}==0&&{1}=={1}?all(0):{0}*v_log({1}))",
    "special_xlog1py": "({0}==0&&{1}=={1}?all(0):{0}*v_log1p({1}))",
    "logaddexp2": "v_logaddexp({0}*v_log(all(2)),{1}*v_log(all(2)))/v_log(all(2))",
    "frac": "{0}-v_trunc({0})",
    "floor_divide": "v_floor_divide({0},{1})",
    "deg2rad": f"{{0}}*all({math.pi / 180})",
    "rad2deg": f"{{0}}*all({180 / math.pi})",
    "copysign": "v_copysign({0},{1})",
    "signbit": "truth(v_copysign(all(1),{0})<0)",
    "heaviside": "({0}==0?{1}:truth({0}>0))",
    "fmax": "(({0}>{1})|({1}!={1})?{0}:{1})",
    "fmin": "(({0}<{1})|({1}!={1})?{0}:{1})",
    # Activations.
    "threshold": "({0}<={1}?{2}:{0})",
    "leaky_relu": "({0}>0?{0}:{0}*{1})",
    "leaky_relu_backward": "({1}>0?{0}:{0}*{2})",
    "_prelu_kernel": "({0}>0?{0}:{0}*{1})",
    "elu": "{2}*({0}>0?{0}:{1}*v_expm1({0}*{3}))",
    "celu": "({0}>0?{0}:{1}*v_expm1({0}/{1}))",
    "silu": "{0}*v_sigmoid({0})",
    "silu_backward": "{0}*v_sigmoid({1})*(1+{1}*v_sigmoid(-{1}))",
    "mish": "{0}*v_tanh(v_softplus({0}))",
    "mish_backward": "{0}*mish_slope({1})",
    "hardtanh": "v_min(v_max({0},{1}),{2})",
    "hardtanh_backward": "(({1}<={2})|({1}>={3})?all(0):{0})",
    "softshrink": "(v_abs({0})<={1}?all(0):{0}-{1}*v_sign({0}))",
    "hardshrink": "(v_abs({0})<={1}?all(0):{0})",
    **{f"{kind}shrink_backward": "(v_abs({1})<={2}?all(0):{0})" for kind in ("soft", "hard")},
    # Special functions.
    **{name: f"v_{name}({{0}})" for name in ("digamma", "erfinv")},
    **{f"special_{n}": f"v_{n}({{0}})" for n in ("erfcx", "log_ndtr", "ndtri", "i0e", "i1e")},
    "i0": "v_exp(v_abs({0}))*v_i0e({0})",
    "special_i1": "v_exp(v_abs({0}))*v_i1e({0})",
    "special_zeta": "v_zeta({0},{1})",
    "special_entr": "({0}<0?all(-INF):{0}==0?all(0):-{0}*v_log({0}))",
    "sinc": f"({{0}}==0?all(1):v_sin({{0}}*all({math.pi}))/({{0}}*all({math.pi})))",
    "igamma": "v_incomplete_gamma({0},{1},false)",
    "igammac": "v_incomplete_gamma({0},{1},true)",
}
CROSS_ENTROPY = "v_softplus({0})-{0}*{1}"  # of logits and labels
# Cheaper formulas for `pow` with these constant exponents.
POWERS: dict[float, str] = {
    0: "all(1)",
    1: "{0}",
    2: "{0}*{0}",
    3: "{0}*{0}*{0}",
    -1: "1/{0}",
    -2: "1/({0}*{0})",
    0.5: "v_sqrt({0})",
    -0.5: "1/v_sqrt({0})",
}
