// The keywords and states of worklist orders, which the Worklist page and its dialogs share.

export const START_DATE = "ScheduledProcedureStepStartDate";
export const START_TIME = "ScheduledProcedureStepStartTime";
export const STATION = "ScheduledStationAETitle";
export const STATUS = "ScheduledProcedureStepStatus";

/** The states of an order that has not ended. */
export const OPEN_STATES = ["scheduled", "started", "held"];

/** Return the attributes of an order and of its scheduled step in one flat object. */
export function flatAttributes({ attributes }) {
  return { ...attributes, ...attributes.ScheduledProcedureStepSequence?.[0] };
}
