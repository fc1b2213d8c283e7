"""C++ formulas for torch's elementwise operations.

`{0}`, `{1}`, ... are the operation's arguments, in the order of its schema. The functions that the
formulas call are defined in prelude.h.
"""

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
    "lerp": "{0}+{2}*({1}-{0})",
    "neg": "-{0}",
    "reciprocal": "1/{0}",
    "rsqrt": "1/v_sqrt({0})",
    "round": "v_nearbyint({0})",
    "remainder": "{0}-{1}*v_floor({0}/{1})",
    "abs": "v_abs({0})",
    "sign": "truth({0}>0)-truth({0}<0)",
    "sgn": "truth({0}>0)-truth({0}<0)",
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
    "logaddexp": "(v_abs({0})==INF&&{0}=={1}?{0}:v_max({0},{1})+v_log1p(v_exp(-v_abs({0}-{1}))))",
    "xlogy": "({0}==0&&{1}=={1}?all(0):{0}*v_log({1}))",
    "special_xlog1py": "({0}==0&&{1}=={1}?all(0):{0}*v_log1p({1}))",
    "digamma": "v_digamma({0})",
}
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
