//! HTTP/2 toward clients.
