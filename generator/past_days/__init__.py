"""Daily offers from past days, and their backtest. The core never imports this."""
