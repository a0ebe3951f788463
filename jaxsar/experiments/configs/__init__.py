"""The schemas of the TOML configs, and what each of them builds."""
