"""Many runs in one table, and cases with scenarios made from others. The core never imports this."""
