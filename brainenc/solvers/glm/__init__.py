"""The general linear model of BOLD runs."""
