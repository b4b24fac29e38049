package server

import (
	"context"

	"k8s.io/apiserver/pkg/server/dynamiccertificates"

	"arbor.dev/arbor/pkg/admission/escalation"
	"arbor.dev/arbor/pkg/authn"
	"arbor.dev/arbor/pkg/authz"
	"arbor.dev/arbor/pkg/controller/aggregation"
	"arbor.dev/arbor/pkg/registry/review"
)

func (a *assembly) installAuthorization(context.Context) error {
	a.policies = authz.NewPolicies(a.backend, a.rbac)
	a.authorizer = authz.New(a.directory, a.policies)
	a.admission = append(a.admission, escalation.New(a.authorizer, a.policies), aggregation.NewAdmission(a.policies))
	a.controllers = append(a.controllers, aggregation.New(a.backend, a.rbac.ClusterRoles))
	return review.Install(a.registry, a.authorizer.ForReviews(), a.authorizer)
}

func (a *assembly) installAuthentication(ctx context.Context) (err error) {
	a.tokens = append(a.tokens, a.adminTokens.Authenticator(a.batteries.Has(batteryAdmin)))
	a.authenticator, err = authn.New(ctx, a.options.Authentication, authn.Config{Audiences: a.audiences, Tokens: a.tokens})
	if err != nil {
		return err
	}
	// This only tells clients which certificates to offer.
	if a.serving.ClientCA, err = dynamiccertificates.NewStaticCAContent("shard-ca", a.credential.CABundle()); err != nil {
		return err
	}
	if users := a.authenticator.ClientCA; users != nil {
		a.serving.ClientCA = dynamiccertificates.NewUnionCAContentProvider(users, a.serving.ClientCA)
	}
	return nil
}
