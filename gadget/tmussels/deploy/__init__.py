"""Getting the product onto a site's machines: chains, checks and the OpenRecon label."""
