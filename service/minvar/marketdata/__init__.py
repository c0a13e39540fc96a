"""Market data, from a file or a source to the history that a decision reads. It stores nothing.

`readers` and `sources` give a `table`. `loading` finds each symbol's `calendar` (by `calendar_fit`
and `exchanges`) and has `cleaning` plan what the table adds to the `panel`, whose unit is in
`cells`. `history`, `problems` and `coverage` say what a panel holds and lacks, in the phrases of
`wording`. `action_checks` judges splits and dividends by their prices, and `held_actions` reports
and confirms those that it holds. `schedule` says when rebalances fall due, `ratios` reads split
factors, and `generated` invents prices for the demo. `calendar_cache` spares the command the
building of calendars.

May import trading and estimation.
"""
