// Package transparency tests that clients cannot tell the proxy from Redis. Where it can, a test sends
// the same bytes to a second, bare Redis and takes that server's reply for the right one.
package transparency
