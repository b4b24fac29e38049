package admissionregistration

import (
	"context"
	"fmt"
	"strings"

	v1 "k8s.io/api/admissionregistration/v1"
	"k8s.io/apimachinery/pkg/api/equality"
	"k8s.io/apimachinery/pkg/api/validate/content"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/apimachinery/pkg/util/validation/field"
	"k8s.io/apiserver/pkg/authorization/authorizer"
	"k8s.io/apiserver/pkg/endpoints/request"
	"k8s.io/utils/ptr"
)

const unset = "<unset>"

func validateParamKind(path *field.Path, kind *v1.ParamKind) (errs field.ErrorList) {
	if kind == nil {
		return nil
	}
	at := path.Child("apiVersion")
	switch gv, err := schema.ParseGroupVersion(kind.APIVersion); {
	case kind.APIVersion == "":
		errs = append(errs, field.Required(at, ""))
	case err != nil || gv.Version == "":
		errs = append(errs, field.Invalid(at, kind.APIVersion, "write it as group/version, or v1 for the core group"))
	default:
		if gv.Group != "" {
			errs = append(errs, invalid(at, gv.Group, validation.IsDNS1123Subdomain(gv.Group))...)
		}
		errs = append(errs, invalid(at, gv.Version, validation.IsDNS1035Label(gv.Version))...)
	}
	if kind.Kind == "" {
		return append(errs, field.Required(path.Child("kind"), ""))
	}
	if len(validation.IsDNS1035Label(strings.ToLower(kind.Kind))) > 0 {
		errs = append(errs, field.Invalid(path.Child("kind"), kind.Kind, "must be the name of a kind, such as ConfigMap"))
	}
	return errs
}

func validateParamRef(path *field.Path, ref *v1.ParamRef) field.ErrorList {
	if ref == nil {
		return nil
	}
	errs := invalid(path.Child("name"), ref.Name, content.IsPathSegmentName(ref.Name))
	errs = append(errs, validateSelector(path.Child("selector"), ref.Selector)...)
	const either = "give either a name or a selector"
	switch named, selected := ref.Name != "", ref.Selector != nil; {
	case named && selected:
		errs = append(errs, field.Forbidden(path.Child("name"), either), field.Forbidden(path.Child("selector"), either))
	case !named && !selected:
		errs = append(errs, field.Required(path, either))
	}
	return append(errs, requireOneOf(path.Child("parameterNotFoundAction"), ptr.Deref(ref.ParameterNotFoundAction, ""), v1.DenyAction, v1.AllowAction)...)
}

// authorizeParamKind keeps a policy, whose messages can quote its params, from
// showing its author objects that they may not read.
func (c Config) authorizeParamKind(ctx context.Context, kind, old *v1.ParamKind) field.ErrorList {
	if kind == nil || equality.Semantic.DeepEqual(kind, old) {
		return nil
	}
	return c.authorizeRead(ctx, specPath.Child("paramKind"), kind, authorizer.AttributesRecord{Verb: "get", Namespace: "*", Name: "*"})
}

// authorizeParamRef does the same for a binding. The kind is nil if it is not known yet.
func (c Config) authorizeParamRef(ctx context.Context, kind *v1.ParamKind, ref *v1.ParamRef) field.ErrorList {
	read := authorizer.AttributesRecord{Verb: "get", Namespace: ref.Namespace, Name: ref.Name}
	if ref.Name == "" {
		read.Verb = "list"
	}
	return c.authorizeRead(ctx, specPath.Child("paramRef"), kind, read)
}

// authorizeRead asks for a wildcard in place of whatever is not known yet.
func (c Config) authorizeRead(ctx context.Context, path *field.Path, kind *v1.ParamKind, read authorizer.AttributesRecord) field.ErrorList {
	author, ok := request.UserFrom(ctx)
	if !ok {
		return field.ErrorList{field.Forbidden(path, "only a known user can refer to params")}
	}
	read.User, read.ResourceRequest = author, true
	read.APIGroup, read.APIVersion, read.Resource = "*", "*", "*"
	what := "every resource, since the policy or its paramKind does not exist yet; create that first"
	if kind != nil {
		gvk := schema.FromAPIVersionAndKind(kind.APIVersion, kind.Kind)
		read.APIGroup, read.APIVersion = gvk.Group, gvk.Version
		what = fmt.Sprintf("every resource of the group %q, since the kind %s is not served yet; define it first", gvk.Group, gvk.Kind)
		if resource, ok := c.ResourceOf(ctx, gvk); ok {
			read.Resource = resource
			what = "the " + schema.GroupResource{Group: gvk.Group, Resource: resource}.String() + " that can serve as params"
		}
	}
	switch decision, _, err := c.Authorizer.Authorize(ctx, read); {
	case decision == authorizer.DecisionAllow:
		return nil
	case err != nil:
		return field.ErrorList{field.InternalError(path, err)}
	}
	return field.ErrorList{field.Forbidden(path, fmt.Sprintf("user %q needs %q permission on %s", author.GetName(), read.Verb, what))}
}

func describeParamKind(kind *v1.ParamKind) string {
	if kind == nil {
		return unset
	}
	return kind.APIVersion + "/" + kind.Kind
}

func describeParamRef(ref *v1.ParamRef) string {
	switch {
	case ref == nil:
		return unset
	case ref.Name == "":
		return ref.Selector.String()
	case ref.Namespace == "":
		return "*/" + ref.Name
	}
	return ref.Namespace + "/" + ref.Name
}
