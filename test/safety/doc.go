// Package safety tests that the proxy opens no door that Redis keeps shut, stays within its limits,
// and keeps its promises while Redis misbehaves.
package safety
