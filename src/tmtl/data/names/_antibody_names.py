"""Finding the antigen and the clone in one antibody's name."""

import re
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

from tmtl.data.names._antibody_tags import (
    MAX_NAME,
    control_name,
    kind_by_name,
    species_of,
    unknown_name,
    untagged,
    without_species,
    word_pattern,
)
from tmtl.data.names._antigens import Antigen, lexicon, spelling_key

_MAX_WORDS = 6  # in one name of an antigen
_SHORT_NAME = 4  # characters; a clone often spells an alias as short as this


_CLONE = word_pattern(r"(?:(?<=\w)(?::|--)(?=[^()]+$)|<<clone~+)([^()]+)~*$")
_BEFORE_CLONE = word_pattern(r"^~*(\d>>(?!~\d))?")  # a lone digit numbers a repeated name
_MORE_LETTERS = word_pattern(r"((~[a-f]|/[g-k])>>(?!~(\w*\d\w|\w+\d)))+")
_MORE_NUMBERS = word_pattern(r"(~)(\d{2,3}[a-k]?)>>")
_REMARK = re.compile(r"\([^()]*\)")
# With one of these words, the reagent binds something else than the antigen that it names.
_OTHER_TARGET = word_pattern(
    r"<<(ligand|lg?|r?car|idiotype|(tetra|dextra|penta|multi)mer|phospho\w*|p?[sty]\d{3}p|p[sty]\d+|cleaved"
    r"|activ(e|ated)|v\d+|variant|isoform|mutant|fc|s?grna\d*|guide|binding|like|r[abco])>>"
)
_UNMATCHED = re.compile(r" \(unmatched( in .*)?\)$")  # as a model names what the user matched to nothing
_WORD = re.compile(r"(?:[^\W_]|\+)+")
_CD = re.compile(r"CDW?\d")
_FAMILY_MEMBER = re.compile(r"(CD\d+)([a-k]+)")
_TCR_SEGMENT = re.compile(r"TCR(?:V([ABGD])|([ABGD])V)(\d+(?:-\d+)?)")


@dataclass(frozen=True)
class Antibody:
    """What a name says of its antibody. Whatever it does not say is ""."""

    antigen: str
    clone: str = ""
    gene: str = ""
    kind: str = "antigen"
    #: "human" or "mouse", if the name gives only one of them.
    species: str = ""
    #: Whether the antigen was recognised. If not, it is the name without its tags.
    is_known: bool = True
    #: The name without tags, case and punctuation. Unlike the antigen, it keeps a clone or a copy's number.
    spelling: str = ""


class _Mention(NamedTuple):
    antigen: Antigen
    key: str
    start: int
    end: int


@lru_cache(maxsize=4096)
def parse_antibody(name: str) -> Antibody:
    """What `name` says of its antibody."""
    if len(name) > MAX_NAME or _UNMATCHED.search(name):
        return Antibody(name, is_known=False, spelling=name)
    kind, bare = kind_by_name(name), untagged(name)
    if kind != "antigen":
        return Antibody(control_name(bare) if kind == "control" else name, kind=kind, spelling=spelling_key(bare))
    target = without_species(bare)
    if antibody := _recognised(target):
        return replace(antibody, species=species_of(bare), spelling=spelling_key(target))
    own = unknown_name(name)
    return Antibody(own, is_known=False, spelling=spelling_key(own))


def _recognised(text: str) -> Antibody | None:
    """The antibody, if the text names one antigen and says nothing that could make it another."""
    clone = ""
    if marked := _CLONE.search(text):
        text, clone = text[: marked.start()], marked[1].strip(" _.-")
    if segment := _TCR_SEGMENT.fullmatch(spelling_key(text)):
        key = f"TCRV{segment[1] or segment[2]}{segment[3]}"
        antigen = lexicon().find(key) or Antigen(f"TCR V{key[4:].lower().replace('-', '.')}")
        return Antibody(antigen.name, clone, antigen.gene)
    mentions = _mentions(text)
    if len(mentions) > 1 and mentions[0].antigen.name == "MHC-II":  # a class, which the next name narrows down
        text, mentions = _blanked(text, mentions[:1]), mentions[1:]
    if not mentions:
        return None

    numbered = [mention for mention in mentions if _CD.match(mention.key)]
    head = (numbered or mentions)[0]
    synonyms = [mention for mention in mentions if mention in numbered or _are_synonyms(mention, head)]
    others = [mention for mention in mentions if mention not in synonyms and len(mention.key) > _SHORT_NAME]
    head = _with_partners(text, head, synonyms)
    rest = _blanked(text, [head, *synonyms])
    tail = _BEFORE_CLONE.sub("", rest[head.end :]).strip(" _.-()")
    if _is_synonym(tail, head.antigen):
        rest, tail = rest[: head.end], ""
    is_clone = _is_clone(tail) and not any(mention.start >= head.end for mention in others)
    if numbered:  # a CD number is hard to mistake, so remarks are allowed: CD26 (Adenosine)
        is_sure = not _OTHER_TARGET.search(_REMARK.sub(" ", _blanked(rest, others)))
        is_sure &= not any(_contradicts(mention, head) for mention in mentions)
    else:  # a word can be an alias by chance, so every other word must be accounted for
        is_allele = head.antigen.name.startswith("HLA") and not re.search("[A-Za-z]", tail)
        is_explained = not tail or (is_clone and not is_allele) or not _WORD.search(_REMARK.sub("", rest))
        is_sure = is_explained and not _WORD.search(rest[: head.start]) and not _OTHER_TARGET.search(rest)
    return Antibody(head.antigen.name, clone or (tail if is_clone else ""), head.antigen.gene) if is_sure else None


def _mentions(text: str) -> list[_Mention]:
    """The names of antigens in `text`, from left to right, each as long as it can be."""
    words, known, mentions, first = list(_WORD.finditer(text)), lexicon(), [], 0
    while first < len(words):
        start, longest, after = words[first].start(), None, first + 1
        for last in range(first, min(first + _MAX_WORDS, len(words))):
            end = words[last].end()
            key = spelling_key(text[start:end])
            antigen = known.find(key)
            if antigen is None or (longest and not _extends(longest, key, antigen, text[longest.end : end])):
                continue
            longest, after = _Mention(antigen, key, start, end), last + 1
        mentions += [longest] if longest else []
        first = after
    return mentions


def _extends(shorter: _Mention, key: str, antigen: Antigen, added: str) -> bool:
    """Whether the words `added` belong to the name. A digit may instead number a repeated name, as in CD1A-1."""
    if shorter.key not in lexicon().certain and not _CD.match(shorter.key):
        return True
    if re.fullmatch(r"CD(45|90)-\d", key):  # the mouse's alleles are written with a dot, and repeats mostly not
        return added[0] == "."
    if _CD.match(key) and key not in lexicon().certain:
        return bool(antigen.gene) and not added[-1].isdigit()
    return key in lexicon().certain or not re.fullmatch(r"[\W_]+\d", added)


def _with_partners(text: str, head: _Mention, synonyms: list[_Mention]) -> _Mention:
    """`head`, with the other antigens that the antibody binds: CD16/32, CD66a/c/e, CD11a/CD18."""
    isoforms = [mention.antigen for mention in synonyms if mention.antigen.name.startswith("CD45R")]
    if head.antigen.name == "CD45" and isoforms:
        return head._replace(antigen=isoforms[0])
    if not _CD.match(head.key):
        return head
    names, end = {mention.antigen.name for mention in synonyms if _CD.match(mention.key)}, head.end
    family = _FAMILY_MEMBER.fullmatch(head.antigen.name)
    if family and (letters := _MORE_LETTERS.match(text, end)):
        names, end = names | {family[1] + letter for letter in letters[0][1::2].lower()}, letters.end()
    elif (number := _MORE_NUMBERS.match(text, end)) and (
        number[1] == "/" or lexicon().find(spelling_key(f"{head.key}/CD{number[2]}"))
    ):
        names, end = names | {f"CD{number[2]}"}, number.end()
    if len(names) < 2:
        return head
    ordered = sorted(names, key=lambda name: (len(re.sub(r"\D", "", name)), name))
    if family and all(re.fullmatch(f"{family[1]}[a-k]", name) for name in ordered):
        return head._replace(antigen=Antigen(family[1] + "".join(name[-1] for name in ordered)), end=end)
    return head._replace(antigen=Antigen("/".join(ordered)), end=end)


def _are_synonyms(mention: _Mention, head: _Mention) -> bool:
    gene = head.antigen.gene
    return mention.antigen == head.antigen or (bool(gene) and mention.antigen.gene == gene)


def _contradicts(mention: _Mention, head: _Mention) -> bool:
    """Whether a synonym beside a CD number has another number, as in CD279 (PD-L1)."""
    if mention.key not in lexicon().certain or not _CD.match(mention.antigen.name) or len(mention.key) < _SHORT_NAME:
        return False
    own, other = (set(re.findall(r"CD(\d+)", antigen.name)) for antigen in (head.antigen, mention.antigen))
    return own.isdisjoint(other)


def _is_synonym(text: str, antigen: Antigen) -> bool:
    """Whether HGNC lists the text for the antigen's gene, even if for other genes too: KLRG1 (MAFA)."""
    return bool(text) and f"|{spelling_key(text)}|" in lexicon().other_names.get(antigen.gene, "")


def _blanked(text: str, mentions: list[_Mention]) -> str:
    """`text` with spaces in place of the mentions."""
    for mention in mentions:
        text = text[: mention.start] + " " * (mention.end - mention.start) + text[mention.end :]
    return text


def _is_clone(text: str) -> bool:
    """Clones are short codes with a digit, such as UCHT1, RPA-T4 and 581."""
    return 1 < len(text) <= 12 and bool(re.search(r"\d", text)) and not re.search(r"[a-z]{4}|[()]|\s\s", text)
