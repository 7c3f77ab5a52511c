"""A model, its data and a penalty as one function, with the optimisers that search it. No Lightning is used here."""
