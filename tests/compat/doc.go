// Package compat holds this build to what each release promised: its configs and C ABI keep
// working, and what it stored opens whole.
//
// Each folder of testdata but template is named for a release and holds what that release wrote.
// Never edit one: a test that fails here has found something that breaks a user. If users gain by it,
// their step goes into CHANGELOG.md and upgrade_test.go. The tests that need Redis have the build tag slow.
//
// To add a release, put its new options and forms in testdata/template, and record it from its
// binaries and its git revision, which also names the folder:
//
//	TIDEPOOL_BIN=FOLDER go test -tags slow -count=1 -run TestRecord ./compat -record REVISION
package compat
