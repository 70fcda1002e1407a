"""What the built-in models' parameters mean, in plain words."""

_HOUSEHOLDS = "A standard deviation over households: how much they differ in"
_HABIT = "The extra utility of the brand that was bought last. Positive means habit, and negative a taste for variety."
_COMMON = "The part of a coefficient's variance that it shares with the others, through the factors."

SEGMENTS = {
    "segment_share": "The part of the population in each segment, which is a group of households that are alike.",
}
CHOICE = SEGMENTS | {
    "beta": (
        "The mean effect of one more unit of each term on a brand's utility. A higher utility "
        "makes a choice likelier."
    ),
    "intercept": "A brand's utility against the base brand when their covariates are equal, or against no purchase.",
    "state_dependence": _HABIT,
    "member_state_dependence": (
        "The further utility of the brand that the shopper, and not just the household, bought last."
    ),
    "gamma": "What makes a trip responsive to marketing: a positive value raises that chance.",
    "cross_effect": "How one more unit of a trait changes the effect of each covariate.",
    "trait_effect": "How one more unit of a household's trait shifts each of its coefficients.",
    "log_beta": "The mean log of the size of an effect whose sign is fixed.",
    "log_beta_sd": f"{_HOUSEHOLDS} the log of such an effect.",
    "beta_sd": f"{_HOUSEHOLDS} the effect of each term.",
    "beta_correlation": "Whether households with a higher coefficient on one term also have a higher one on another.",
    "preference_sd": f"{_HOUSEHOLDS} their liking for a brand, against the base brand.",
    "preference_correlation": "Whether households that like one brand also like another.",
    "household_sd": f"{_HOUSEHOLDS} each coefficient.",
    "household_correlation": "Whether households that are high on one coefficient are also high on another.",
    "member_sd": "A standard deviation over shoppers: how much they differ in each coefficient.",
    "member_correlation": "Whether shoppers who are high on one coefficient are also high on another.",
    "household_common_share": _COMMON,
    "member_common_share": _COMMON,
    "preference_common_share": _COMMON,
    "rho": "How unlike a household's members are: 0 if they are identical, and 1 if as unlike as strangers.",
    "nesting": "How much the attraction of the brands together bears on buying at all; 1 is the plain logit.",
    "nesting_sd": f"{_HOUSEHOLDS} nesting.",
    "wtp": "Willingness to pay: what one more unit of a term is worth, in units of the price.",
    "wtp_sd": f"{_HOUSEHOLDS} their willingness to pay.",
    "segment_mean": "The mean coefficients within each segment.",
    "segment_sd": "How much the households within a segment differ in each coefficient.",
    "segment_preference": "Each segment's liking for a brand, against the population's.",
}
_AFTER = "As its namesake without `after`, but from the entry or exit on."
SHARES = {
    "short_run": "The effect of a brand's marketing on its log share against its rivals', in the same week.",
    "long_run": "The effect of a lasting change in a brand's marketing on that log share, once it has settled.",
    "short_run_after": _AFTER,
    "long_run_after": _AFTER,
    "short_run_mean": "The effect in the same week, for a brand with average traits.",
    "long_run_mean": "The effect of a lasting change, for a brand with average traits.",
    "short_run_trait_effect": "How one more unit of a brand's trait changes its short-run effect.",
    "long_run_trait_effect": "How one more unit of a brand's trait changes its long-run effect.",
    "short_run_sd": "How much brands with the same traits differ in their short-run effects.",
    "long_run_sd": "How much brands with the same traits differ in their long-run effects.",
    "short_run_correlation": (
        "Whether brands with a higher short-run effect of one instrument also have one of another."
    ),
    "long_run_correlation": "Whether brands with a higher long-run effect of one instrument also have one of another.",
    "carryover": "The part of last week's log share that lasts into this week: 0 is none, and 1 all of it.",
    "intercept": (
        "A brand's attraction apart from marketing and last week's share. Only differences "
        "between brands count."
    ),
    "intercept_shift": "How the entry or exit changed an incumbent's attraction, against the other incumbents'.",
    "log_centred_effect": "The effect of the source brand's marketing on each brand, less its mean over the brands.",
    "log_centred_dynamics": (
        "The effect of the source brand's earlier log share on each brand, less its mean over them."
    ),
    "error_sd": "The size of a brand's unexplained weekly swings in log share.",
    "error_correlation": "Whether two brands' unexplained swings go together.",
    "error_after_sd": _AFTER,
    "error_after_correlation": _AFTER,
}
TIMING = SEGMENTS | {
    "short_run": "The effect of one more unit of a covariate on the current wait for a purchase.",
    "long_run": "The effect of one more unit of a covariate on the waits, when the change lasts.",
    "long_run_trait": "The effect of one more unit of a household's trait on its waits.",
    "carryover": "How much of an unusually long wait repeats in the next: 0 is none. Negative means catching up.",
    "intercept": (
        "In `duration`, the log of the median wait at covariates of zero; otherwise a brand's "
        "utility against the base."
    ),
    "shape": (
        "How regular purchases are. Above 1, the chance of buying first rises with the time "
        "since the last purchase."
    ),
    "first_shape": "The shape of a household's first observed wait.",
    "first_shift": "How much longer a household's first observed wait is, in logs.",
    "household_sd": f"{_HOUSEHOLDS} each parameter.",
    "household_correlation": "Whether households that are high on one parameter are also high on another.",
    "beta": "The effect of one more unit of a covariate on a brand's utility.",
    "beta_sd": f"{_HOUSEHOLDS} the effect of each covariate.",
    **{name: CHOICE[name] for name in ("beta_correlation", "log_beta", "log_beta_sd")},
    "trait_effect": "How one more unit of a household's trait shifts each parameter that varies.",
    "state_dependence": _HABIT,
    "history_effect": "The utility of having bought a brand often, which stands for a lasting taste.",
    "first_brand_effect": "The utility of the household's first brand, which also stands for a lasting taste.",
    "taste_sd": f"{_HOUSEHOLDS} their liking for each brand.",
    "timing_intercept": "How soon households buy under average marketing: higher is sooner.",
    "log_median": "The log of the baseline's median wait, in weeks.",
    "inclusive_value": "How much an attractive shelf brings a purchase forward.",
}
LEARNING = {
    "beta": "The mean effect of one more unit of a covariate on a household's valuation of a brand.",
    "intercept": "What each period adds to the valuation of a brand, apart from its marketing.",
    "carryover": "The part of a valuation that lasts into the next period: 0 is none, and 1 all of it.",
    "initial": "The mean valuation of each brand before the first period, against not buying.",
    "initial_loading": "How far a household's first valuations already reflect its own coefficients.",
    "beta_sd": f"{_HOUSEHOLDS} the effect of each covariate.",
    "household_sd": f"{_HOUSEHOLDS} each coefficient.",
    "household_correlation": "Whether households that are high on one coefficient are also high on another.",
    "carryover_sd": f"{_HOUSEHOLDS} their carry-over, on the artanh scale.",
    "carryover_correlation": "Whether households that remember one brand for longer also remember another.",
    "initial_sd": f"{_HOUSEHOLDS} their first valuations.",
    "initial_correlation": "Whether households that start by liking one brand also like another.",
    "valuation_error_sd": "The size of the surprises that enter a valuation, and so last.",
    "valuation_error_correlation": "Whether lasting surprises go together for two brands.",
    "utility_error_sd": "The size of the whims that bear on one period's choice only.",
    "utility_error_correlation": "Whether passing whims go together for two brands.",
    "error_covariance": "Whether a surprise about one brand goes with a whim for another.",
}
OFFERS = {
    "beta": "Under each rule, the effect on acceptance of one unit by which the offer exceeds the reference point.",
    "intercept": "The readiness to accept an offer that equals the reference point: 0 is half of the time.",
    "intercept_sd": f"{_HOUSEHOLDS} that readiness.",
    "intercept_variance": "The square of intercept_sd.",
    "gamma": "What makes a rule likelier than the last rule: a positive value favours it.",
    "rule_share": "The part of the households that follow each rule.",
    "beta_sd": f"{_HOUSEHOLDS} each effect.",
    "beta_variance": "The square of beta_sd.",
    "beta_correlation": "Whether households that are high on one effect are also high on another.",
    "beta_covariance": "beta_correlation times both standard deviations.",
    "gamma_sd": f"{_HOUSEHOLDS} their leaning towards a rule.",
    "gamma_variance": "The square of gamma_sd.",
}
