package registry

import (
	"context"
	"fmt"

	"k8s.io/apimachinery/pkg/api/meta"
	metatable "k8s.io/apimachinery/pkg/api/meta/table"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
)

// Column is one column of `kubectl get`.
type Column[T Object] struct {
	Name        string
	Description string
	// Type defaults to "string".
	Type   string
	Format string
	// Wide columns show only with -o wide.
	Wide bool
	// Cell returns a value of the column's type: a string, an int64 or a bool.
	Cell func(T) any
}

// NameColumn is the column that most tables start with.
func NameColumn[T Object]() Column[T] {
	return Column[T]{Name: "Name", Format: "name", Description: "The object's name.", Cell: func(obj T) any { return obj.GetName() }}
}

// AgeColumn is the column that most tables end with.
func AgeColumn[T Object]() Column[T] {
	return Column[T]{Name: "Age", Description: "Time since the object was created.", Cell: func(obj T) any {
		return metatable.ConvertToHumanReadableDateType(obj.GetCreationTimestamp())
	}}
}

// Table is a rest.TableConvertor for objects of one type and their lists.
type Table[T Object] []Column[T]

// ConvertToTable implements rest.TableConvertor.
func (t Table[T]) ConvertToTable(_ context.Context, obj, options runtime.Object) (*metav1.Table, error) {
	table := &metav1.Table{}
	if o, _ := options.(*metav1.TableOptions); o == nil || !o.NoHeaders {
		table.ColumnDefinitions = t.definitions()
	}
	addRow := func(item runtime.Object) error {
		typed, ok := item.(T)
		if !ok {
			return fmt.Errorf("a %T does not belong in this table", item)
		}
		cells := make([]any, len(t))
		for i, column := range t {
			cells[i] = column.Cell(typed)
		}
		table.Rows = append(table.Rows, metav1.TableRow{Cells: cells, Object: runtime.RawExtension{Object: item}})
		return nil
	}
	if one, ok := obj.(T); ok {
		table.ResourceVersion = one.GetResourceVersion()
		return table, addRow(one)
	}
	list, err := meta.ListAccessor(obj)
	if err != nil {
		return nil, err
	}
	table.ResourceVersion, table.Continue, table.RemainingItemCount = list.GetResourceVersion(), list.GetContinue(), list.GetRemainingItemCount()
	return table, meta.EachListItem(obj, addRow)
}

func (t Table[T]) definitions() []metav1.TableColumnDefinition {
	definitions := make([]metav1.TableColumnDefinition, len(t))
	for i, column := range t {
		definitions[i] = metav1.TableColumnDefinition{Name: column.Name, Type: column.Type, Format: column.Format, Description: column.Description}
		if column.Type == "" {
			definitions[i].Type = "string"
		}
		if column.Wide {
			definitions[i].Priority = 1
		}
	}
	return definitions
}
