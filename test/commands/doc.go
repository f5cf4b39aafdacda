// Package commands holds black-box tests of what one client sees: every extended command and option,
// expiry, and extended keys among Redis's own commands, transactions and scripts.
package commands
