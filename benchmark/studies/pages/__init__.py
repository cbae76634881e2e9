"""The pages of results/. Each asks one question, shows a picture, and works its finding out from the data."""
