"""Whether a metric should rise or fall, where its name says so."""

import re

# Whole names whose direction is part of their definition. One word more, as in "acc_drop", and it is not known.
_DEFINED = dict.fromkeys(("nll", "mse", "rmse", "mae", "mape", "err", "perplexity", "ppl", "wer", "cer", "fid"), 1)
_DEFINED |= dict.fromkeys(("acc", "accuracy", "auc", "auroc", "f1", "iou", "miou", "r2", "psnr", "ssim", "bleu"), -1)
_RANKING = ("ndcg", "mrr", "map", "recall", "precision", "hr", "hit", "hits", "hit_rate", "hit_ratio")
_STAGES = {"val", "valid", "validation", "eval", "dev", "test", "step", "epoch", "dataloader", "idx"}
_NEGATIONS = {"neg", "negative", "minus", "inv", "inverse"}


def words_of(name: str) -> list[str]:
    words = re.findall(r"[a-z]+\d*", re.sub(r"(?<=[a-z\d])(?=[A-Z][a-z])", "_", name).lower())
    return [word for word in words if word not in _STAGES]


def sign_by_name(name: str) -> int:
    """1 if it should fall, −1 if it should rise, and 0 if that is not known."""
    words = words_of(name)
    if "loss" in words[:1] + words[-1:] or words[-1:] == ["error"]:
        return 0 if _NEGATIONS.intersection(words) else 1
    # A ranking metric may name its cut-off, as in "ndcg_at_10".
    ranking = re.sub(r"(_at)?(_k)?\d*$", "", "_".join(words))
    return -1 if ranking in _RANKING else _DEFINED.get("_".join(words), 0)
