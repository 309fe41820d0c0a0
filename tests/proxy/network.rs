//! Backends on a network that changes, and backends that bend the protocols.
