"""The version check shared by everything that is stored."""


def check_format(found: object, newest: int, what: str) -> None:
    if not isinstance(found, int) or found < 1:
        raise ValueError(f"{what} has no format version, so hybrid_opt did not write it.")
    if found > newest:
        raise ValueError(
            f"{what} has format {found}, but this release of hybrid_opt reads formats up to {newest}. "
            "Upgrade hybrid_opt to open it."
        )
