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

  const PATIENT_ID = "00100020";
  const ISSUER = "00100021";
  let issuer; // the Issuer of Patient ID of the study that OHIF has last looked up

  /**
   * Return the search key that keeps other patients out of a response, or undefined.
   * OHIF identifies a study by its UID alone, but two patients can share a UID. It finds earlier
   * studies by the Patient ID alone, but two issuers can use the same ID.
   */
  const patientKey = (url) => {
    const page = new URLSearchParams(location.search);
    const path = url.href.slice(dicomWeb.length).split("?")[0];
    if (!page.has("StudyInstanceUIDs") || path.includes("/instances/")) return undefined;
    if (url.searchParams.has(PATIENT_ID)) {
      return issuer && `IssuerOfPatientID=${encodeURIComponent(issuer)}`;
    }
    return page.has("PatientID") && `PatientID=${encodeURIComponent(page.get("PatientID"))}`;
  };

  const rememberIssuer = ({ target: request }) => {
    if (request.readyState !== XMLHttpRequest.DONE) return;
    issuer = request.response?.[0]?.[ISSUER]?.Value?.[0];
  };

  // OHIF has no settings for these changes to its requests.
  const open = XMLHttpRequest.prototype.open;
  XMLHttpRequest.prototype.open = function (method, address, ...rest) {
    const url = new URL(address, location.href);
    if (!url.href.startsWith(`${dicomWeb}/`)) return open.call(this, method, address, ...rest);
    const key = method.toUpperCase() === "GET" && patientKey(url);
    if (key) url.search += `${url.search ? "&" : ""}${key}`;
    if (url.searchParams.has("StudyInstanceUID")) {
      this.addEventListener("readystatechange", rememberIssuer);
    }
    open.call(this, method, url.href, ...rest);
    this.setRequestHeader("Dimsehub-Page", "1"); // Without it, the session cannot store anything.
  };
}
