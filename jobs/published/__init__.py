"""The study of Fu et al. (bioRxiv 2024.01.30.577909), repeated from configs/published/."""
