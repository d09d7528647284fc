// OHIF's configuration for the hub's DICOMweb service. It runs before OHIF itself.
// All URLs derive from that of this script, so that a reverse proxy can add a prefix.

{
  const script = document.currentScript;
  const viewerRoot = new URL(".", script.src);
  const dicomWeb = new URL("../dicom-web", viewerRoot).href;

  window.PUBLIC_URL = `${viewerRoot.pathname}${script.dataset.build}/`;
  window.browserImportFunction = (url) => import(url);
  window.config = {
    routerBasename: viewerRoot.pathname.slice(0, -1),
    extensions: [],
    modes: [],
    customizationService: [{ "ohif.tours": { $set: [] } }],
    showPatientInfo: "visible",
    showStudyList: true,
    showLoadingIndicator: true,
    showCPUFallbackMessage: true,
    showWarningMessageForCrossOrigin: false,
    strictZSpacingForVolumeViewport: true,
    groupEnabledModesFirst: true,
    maxNumberOfWebWorkers: 3,
    maxNumRequests: { interaction: 100, thumbnail: 5, prefetch: 25 },
    defaultDataSourceName: "dimsehub",
    dataSources: [
      {
        namespace: "@ohif/extension-default.dataSourcesModule.dicomweb",
        sourceName: "dimsehub",
        configuration: {
          name: "dimsehub",
          friendlyName: "dimsehub",
          qidoRoot: dicomWeb,
          wadoRoot: dicomWeb,
          wadoUriRoot: dicomWeb,
          qidoSupportsIncludeField: true,
          supportsFuzzyMatching: false,
          supportsWildcard: true,
          enableStudyLazyLoad: true,
          imageRendering: "wadors",
          thumbnailRendering: "wadors",
          bulkDataURI: { enabled: true },
        },
      },
    ],
  };

  // OHIF identifies a study by its UID alone, but two patients can share a UID. It finds earlier
  // studies by the Patient ID alone, but two people can have the same ID. It has no settings for
  // either, so the rest of this script changes its requests and their responses.
  const PATIENT_ID = "00100020";
  const PAGE_HEADER = "Dimsehub-Page"; // Without it, the session cannot store anything.
  const { open } = XMLHttpRequest.prototype;
  const readResponse = Object.getOwnPropertyDescriptor(XMLHttpRequest.prototype, "response").get;
  let openStudy; // the search result for the study that OHIF has last looked up by its UID

  const patientOf = (study) => {
    const [name, id, issuer, birthDate] = ["00100010", PATIENT_ID, "00100021", "00100030"].map(
      (tag) => study?.[tag]?.Value?.[0] ?? "",
    );
    const familyAndGivenName = (name.Alphabetic ?? name.Ideographic ?? "").split("^", 2).join(" ");
    return { name: familyAndGivenName.trim().toUpperCase(), id, issuer, birthDate };
  };

  /** Return whether a search result is of the open study's patient. In doubt, it is not. */
  const isOfOpenPatient = (study) => {
    const [one, other] = [patientOf(openStudy), patientOf(study)];
    const agrees = (key) => Boolean(one[key]) && one[key] === other[key];
    const issuersDiffer = one.issuer && other.issuer && !agrees("issuer");
    const isOpenStudy = study["0020000D"].Value[0] === openStudy?.["0020000D"].Value[0];
    return agrees("id") && !issuersDiffer && (agrees("name") || agrees("birthDate") || isOpenStudy);
  };

  /** Make a request's list of studies pass through a function before OHIF reads it. */
  const changeStudies = (request, change) => {
    const get = () => {
      const response = readResponse.call(request);
      return Array.isArray(response) ? change(response) : response;
    };
    Object.defineProperty(request, "response", { get, configurable: true });
  };

  const rememberOpenStudy = (studies) => {
    [openStudy] = studies;
    return studies;
  };

  /** Keep other patients out of the response to a GET of the viewer. This may change the URL. */
  const limitToPatient = (request, url) => {
    const page = new URLSearchParams(location.search);
    const query = url.searchParams;
    if (!page.has("StudyInstanceUIDs") || url.pathname.includes("/instances/")) return;
    if (query.has(PATIENT_ID)) {
      changeStudies(request, (studies) => studies.filter(isOfOpenPatient));
      return;
    }
    if (query.has("StudyInstanceUID")) changeStudies(request, rememberOpenStudy);
    if (page.has("PatientID")) {
      url.search += `${url.search && "&"}PatientID=${encodeURIComponent(page.get("PatientID"))}`;
    }
  };

  /** Go to the sign-in page, which comes back here, if the console also refuses the session. */
  const signInIfRefused = async ({ target: request }) => {
    if (request.status !== 401) return;
    const response = await fetch(script.src, { method: "HEAD", headers: { [PAGE_HEADER]: "1" } });
    if (response.status === 401) location.reload();
  };

  XMLHttpRequest.prototype.open = function (method, address, ...rest) {
    const url = new URL(address, location.href);
    if (!url.href.startsWith(`${dicomWeb}/`)) return open.call(this, method, address, ...rest);
    if (method.toUpperCase() === "GET") {
      limitToPatient(this, url);
      this.addEventListener("load", signInIfRefused); // After a failed save, the work must stay.
    }
    open.call(this, method, url.href, ...rest);
    this.setRequestHeader(PAGE_HEADER, "1");
  };
}
