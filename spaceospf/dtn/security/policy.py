"""Chooses the rules that apply to a bundle, and carries them out (RFC 9172 5.1, 7)."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from importlib import import_module

from spaceospf.dtn.security import contexts
from spaceospf.dtn.security.contexts import KEY_BYTES, MemorySink, Parameters, SecurityError, Sink
from spaceospf.dtn.security.operations import (
    BLOCK_NAMES,
    SECURITY_TYPES,
    SecuredBundle,
    original_primaries,
    target_name,
)
from spaceospf.dtn.security_rules import SecurityRule
from spaceospf.dtn.wire.admin import Reason
from spaceospf.dtn.wire.blocks import CONFIDENTIALITY, INTEGRITY
from spaceospf.dtn.wire.bundle import IS_ADMINISTRATIVE, MAX_BLOCKS, PAYLOAD, REPLICATE, Bundle, Primary
from spaceospf.dtn.wire.eid import Eid
from spaceospf.dtn.wire.security import PRIMARY
from spaceospf.model.events import EventLog
from spaceospf.model.steps import Steps

AT_ONCE_BYTES = 4 << 20
"""A whole bundle with a payload of up to this size is processed in memory, in one step."""


@dataclass(frozen=True, slots=True)
class Check:
    """What the verifier's or acceptor's rules of one service require. `types` holds the targets that they name."""

    rules: tuple[SecurityRule, ...]

    @property
    def keys(self) -> list[bytes]:
        return list(dict.fromkeys(key for rule in self.rules for key in rule.key_file.keys))

    @property
    def types(self) -> set[int]:
        return {kind for rule in self.rules if rule.targets for kind in rule.target_types}

    @property
    def accepts(self) -> bool:
        return any(rule.role == "acceptor" for rule in self.rules)


@dataclass(frozen=True, slots=True)
class Treatment:
    """The rules for the bundles between two endpoints."""

    node: Eid
    is_local: bool
    verify: Check | None = None
    decrypt: Check | None = None
    sign: SecurityRule | None = None
    encrypt: SecurityRule | None = None

    @property
    def has_rules(self) -> bool:
        return self.checks or self.protects

    @property
    def checks(self) -> bool:
        return bool(self.verify or self.decrypt)

    @property
    def protects(self) -> bool:
        return bool(self.sign or self.encrypt)

    def count(self, log: EventLog) -> None:
        """Count a bundle that has passed."""
        if self.checks:
            log.count("bundles_verified")
        if self.protects:
            log.count("bundles_protected")

    def screen(self, bundle: Bundle) -> None:
        """Raise `SecurityError` if the blocks show that a bundle or a fragment cannot pass. No payload is read."""
        work = SecuredBundle(bundle)
        bcbs = work.security_blocks(CONFIDENTIALITY)
        encrypted = {target for bcb in bcbs.values() for target in bcb.targets}
        if self.decrypt:
            for number, bcb in bcbs.items():
                work.usable_keys(number, bcb, self.decrypt.keys)
        elif PAYLOAD in encrypted and (self.is_local or self.verify):
            raise SecurityError(
                Reason.UNEXPECTED_SECURITY, "its payload is encrypted, and no confidentiality rule matches it"
            )
        if bundle.primary.offset:
            return
        if self.decrypt:
            _require(work, CONFIDENTIALITY, encrypted, {PAYLOAD, *self.decrypt.types})
        if self.verify and not encrypted:
            _require(work, INTEGRITY, work.targets(INTEGRITY), {PAYLOAD, *self.verify.types})

    def apply(self, bundle: Bundle, open_sink: Callable[[], Sink] = MemorySink) -> Steps[Bundle]:
        """Return a bundle as it is to be delivered or forwarded. Raises `SecurityError`.

        It must have all its payload. If it has been reassembled, it may still have its first fragment's primary block.
        """
        self.screen(bundle)
        primaries, failure = original_primaries(bundle), None
        for primary in primaries:
            whole = Bundle(primary, bundle.extensions, bundle.payload)
            try:
                work = yield from self._check(
                    SecuredBundle(whole, open_sink), SecuredBundle(whole, open_sink)
                )
                break
            except SecurityError as error:
                failure = failure or error
                if error.reason is not Reason.FAILED_SECURITY or primary is primaries[-1]:
                    raise failure from None
        if self.sign:
            yield from self._sign(work, self.sign)
        if self.encrypt:
            yield from self._encrypt(work, self.encrypt)
        if self.protects and len(work.blocks) > MAX_BLOCKS:
            raise SecurityError(Reason.CONFLICTING_SECURITY, "it has no room for more blocks")
        return work.bundle

    def _check(self, received: SecuredBundle, plain: SecuredBundle) -> Steps[SecuredBundle]:
        """Process the BCBs and then the BIBs. A verifier leaves the bundle as it was received."""
        decrypted = set[int]()
        if self.decrypt:
            for number, bcb in plain.security_blocks(CONFIDENTIALITY).items():
                yield from plain.decrypt(number, bcb, self.decrypt.keys)
                del plain.blocks[number]
                decrypted.update(bcb.targets)
        is_decrypted = self.decrypt and (self.decrypt.accepts or self.is_local)
        result, freed = (plain, set(decrypted)) if is_decrypted else (received, set())
        if self.verify:
            encrypted = plain.targets(CONFIDENTIALITY)
            bibs = {
                n: b for n, b in plain.security_blocks(INTEGRITY).items() if encrypted.isdisjoint(b.targets)
            }
            signed = {target for bib in bibs.values() for target in bib.targets}
            # AES-GCM authenticates the payload too, so a BIB on other blocks is then enough, as in example A.3.
            is_enough = bibs and PAYLOAD in decrypted
            _require(plain, INTEGRITY, signed, self.verify.types | (set() if is_enough else {PAYLOAD}))
            for number, bib in bibs.items():
                yield from plain.verify(number, bib, self.verify.keys)
                if (self.verify.accepts or self.is_local) and number not in result.targets(CONFIDENTIALITY):
                    del result.blocks[number]
                    freed.update(bib.targets)
        if freed and not self.is_local:
            result.restore_crcs(freed)
        return result

    def _sign(self, work: SecuredBundle, rule: SecurityRule) -> Steps[None]:
        """Sign each target that has no BIB and no BCB yet (RFC 9172 3.2, 3.9)."""
        encrypted = work.targets(CONFIDENTIALITY)
        if not encrypted.isdisjoint(work.numbers_of([INTEGRITY])):
            return  # The targets of an encrypted BIB are unknown, and none may be signed twice.
        taken = encrypted | work.targets(INTEGRITY)
        targets = [number for number in work.numbers_of(rule.target_types) if number not in taken]
        hidden = work.numbers_of(self.encrypt.target_types) if self.encrypt else []
        # The targets that will be encrypted get a BIB of their own, which is then encrypted too.
        groups = [[n for n in targets if n not in hidden], [n for n in targets if n in hidden]]
        for group in sorted(filter(None, groups), key=lambda numbers: PRIMARY not in numbers):
            parameters, key = _choose_parameters(INTEGRITY, rule)
            # Every fragment shows that it is secured, so that a relay does not take a forged one for its duplicate.
            flags = REPLICATE if PAYLOAD in group and PAYLOAD not in hidden else 0
            yield from work.sign((INTEGRITY, work.free_number(), flags), self.node, parameters, key, group)

    def _encrypt(self, work: SecuredBundle, rule: SecurityRule) -> Steps[None]:
        """Give each target a BCB of its own, so that no key and IV are used twice."""
        encrypted = work.targets(CONFIDENTIALITY)
        targets = [number for number in work.numbers_of(rule.target_types) if number not in encrypted]
        for target in [*targets, *work.bibs_to_encrypt(targets)]:
            flags = REPLICATE if target == PAYLOAD else work.blocks[target].flags & REPLICATE
            parameters, key = _choose_parameters(CONFIDENTIALITY, rule)
            yield from work.encrypt(
                (CONFIDENTIALITY, work.free_number(), flags), self.node, parameters, key, [target]
            )


class SecurityPolicy:
    """The rules of this node. Of those that match a bundle, the ones with the most specific patterns apply."""

    def __init__(self, local_nodes: tuple[str, ...], rules: Sequence[SecurityRule]) -> None:
        self._local_nodes, self._node = local_nodes, Eid.of_node(local_nodes[0])
        self._treatments = lru_cache(1024)(self._choose)
        self.set_rules(rules)

    def set_rules(self, rules: Sequence[SecurityRule]) -> None:
        self.rules = tuple(rules)
        self._treatments.cache_clear()
        if rules:  # The import would otherwise delay the timers when the first bundle comes.
            import_module("cryptography.hazmat.primitives.keywrap")

    def for_created(self, primary: Primary) -> Treatment | None:
        """Return the treatment of a bundle that this node has created, or None if it needs none."""
        if not self.rules or primary.destination.node in self._local_nodes:
            return None
        treatment = self._treatments(primary.source, primary.destination, False)
        return treatment if treatment.has_rules else None

    def for_received(self, bundle: Bundle) -> Treatment | None:
        """Return the treatment of a bundle or fragment that was received, or None if it needs none."""
        primary = bundle.primary
        if self.rules and (treatment := self._for_primary(primary)).has_rules:
            return treatment if treatment.checks or _can_add(treatment, bundle) else None
        if primary.destination.node in self._local_nodes and _has_bcb(bundle):
            treatment = Treatment(self._node, is_local=True)
            try:
                treatment.screen(bundle)
            except SecurityError:
                return treatment
        return None

    def applies_to(self, primary: Primary) -> bool:
        """Whether a rule matches the bundles that are received with this primary block."""
        return bool(self.rules) and self._for_primary(primary).has_rules

    def may_impersonate(self, primary: Primary) -> bool:
        """Whether this bundle is not verified, although others from its source are. It may have one of their IDs."""
        return (
            bool(self.rules)
            and not self._for_primary(primary).checks
            and any(rule.role != "source" and rule.source.matches(primary.source) for rule in self.rules)
        )

    def checks_records_of(self, node: str) -> bool:
        """Whether the administrative records that `node` sends to this node must be verified."""
        return bool(self.rules) and self._treatments(Eid.of_node(node), self._node, True).checks

    def _for_primary(self, primary: Primary) -> Treatment:
        treatment = self._treatments(primary.source, primary.destination, True)
        if primary.flags & IS_ADMINISTRATIVE and treatment.is_local and not treatment.checks:
            # A record acts for its whole node, so other endpoints of the two nodes must not avoid their rule.
            return self._treatments(Eid.of_node(primary.source.node), self._node, True)
        return treatment

    def _choose(self, source: Eid, destination: Eid, is_received: bool) -> Treatment:
        matching = [rule for rule in self.rules if rule.matches(source, destination)]

        def best(service: str, is_source: bool) -> tuple[SecurityRule, ...]:
            found = [r for r in matching if r.service == service and (r.role == "source") == is_source]
            highest = max((rule.specificity for rule in found), default=None)
            return tuple(rule for rule in found if rule.specificity == highest)

        services, is_local = ("integrity", "confidentiality"), destination.node in self._local_nodes
        verify, decrypt = (
            Check(rules) if is_received and (rules := best(s, False)) else None for s in services
        )
        # Protecting an unchecked bundle that only claims to be ours would let anyone forge in our name.
        is_claimed = is_received and source.node in self._local_nodes and not (verify or decrypt)
        sign, encrypt = (
            None if is_local or is_claimed else next(iter(best(s, True)), None) for s in services
        )
        return Treatment(self._node, is_local, verify, decrypt, sign, encrypt)


def _has_bcb(bundle: Bundle) -> bool:
    return CONFIDENTIALITY in [block.type for block in bundle.extensions]


def _can_add(treatment: Treatment, bundle: Bundle) -> bool:
    """Whether a gateway may have something to add. Only blocks that every fragment has count, so that all agree."""
    replicated = tuple(b for b in bundle.extensions if b.type in SECURITY_TYPES and b.flags & REPLICATE)
    later = SecuredBundle(Bundle(bundle.primary._replace(offset=1), replicated, bundle.payload))
    signs_only_payload = not treatment.encrypt and treatment.sign and treatment.sign.target_types == [PAYLOAD]
    try:
        return not (
            PAYLOAD in later.targets(CONFIDENTIALITY)
            or (signs_only_payload and PAYLOAD in later.targets(INTEGRITY))
        )
    except SecurityError:
        return True


def _require(work: SecuredBundle, kind: int, protected: set[int], types: set[int]) -> None:
    for number in work.numbers_of(types):
        if number not in protected:
            what = target_name(number)
            raise SecurityError(
                Reason.MISSING_SECURITY, f"a rule requires a {BLOCK_NAMES[kind]} for its {what}"
            )


def _choose_parameters(kind: int, rule: SecurityRule) -> tuple[Parameters, bytes]:
    """Return the parameters and the key for a new block. Their random parts come from the operating system."""
    key, wrapped_key = rule.key_file.keys[0], None
    if kind == INTEGRITY:
        variant, iv = rule.variant or "sha384", None
    else:
        variant = rule.variant or ("aes128" if len(key) == 16 else "aes256")
        iv = os.urandom(contexts.IV_BYTES)
    if rule.wraps_key:
        kek, key = key, os.urandom(KEY_BYTES[variant])
        wrapped_key = contexts.wrap_key(kek, key)
    scope = sum(
        contexts.SCOPE_FLAGS[name] for name in set(contexts.SCOPE_FLAGS if rule.scope is None else rule.scope)
    )
    return Parameters(kind, variant, scope, wrapped_key, iv), key
