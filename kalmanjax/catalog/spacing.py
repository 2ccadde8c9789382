"""The time between rows for which each model's noise and steps were chosen, where it is not 1."""

ROW_SPACING = {
    "autoregulation": 0.08,
    "hiv": 0.5,
    "induction_motor": 2e-4,
    "logistic": 0.4,
    "logistic_noisy": 80 / 199,
    "lorenz1960": 0.5,
    "lorenz63": 0.01,
    "lorenz63_shift": 0.01,
    "lorenz63_sparse": 0.25,
    "lorenz96": 0.05,
    "navigator": 0.01,
    "s_system": 0.1,
    "ultradian": 5.0,
    "van_der_pol": 0.05,
}
